import tracemalloc
from dataclasses import dataclass

import numpy as np
import pytest
import zarr

from streamlev import InputError, Recipe, Resources, StreamlevError, simplify
from streamlev.arrays import whole
from streamlev.engine.halo.rounds import Ledger, run_rounds
from streamlev.engine.halo.tasks import ChunkedLeveling, Volume
from streamlev.engine.memory import BASELINE
from streamlev.engine.runners.runner import open_runner
from streamlev.engine.scratch.disk import ScratchArray, rewrite_chunk
from streamlev.engine.scratch.ram import ResidentArray
from streamlev.engine.scratch.workspace import Workspace
from streamlev.engine.stack import level as stack
from streamlev.engine.stack.budget import plan_stack
from streamlev.engine.stack.level import level_stack
from streamlev.grid import Grid
from streamlev.morphology.leveling import Rule
from streamlev.morphology.markers.build import local_marker
from streamlev.progress import silent
from tests.support.leveling_cases import random_pair, random_slope
from tests.support.oracle import plain_level


@dataclass
class Stored:
    """An array that claims to be decoded in `chunks`, and counts how often each sample is."""

    values: np.ndarray
    chunks: tuple

    def __post_init__(self):
        self.shape, self.dtype = self.values.shape, self.values.dtype
        self.decoded = np.zeros(Grid(self.shape, self.chunks).counts, int)

    def __getitem__(self, box):
        for position in Grid(self.shape, self.chunks).touching(box):
            self.decoded[position] += 1
        return self.values[box]


def in_planes(values):
    return Stored(values, (1, *values.shape[1:]))


def level_in_chunks(folder, reference, marker, recipe, axes=None, progress=silent, **resources):
    folder.mkdir(exist_ok=True)
    recipe, resources = recipe.for_stack(), Resources(**resources)
    source = reference if isinstance(reference, Stored) else in_planes(reference)
    axes = axes or tuple(range(len(source.shape)))
    marker = local_marker(recipe, len(source.shape), axes) if marker is None else in_planes(marker)
    with open_runner(resources) as runner:
        plan = plan_stack(source, marker, axes, resources, runner)
        workspace = Workspace(str(folder))
        rule = Rule.of(recipe, plan.axes)
        return level_stack(
            source, marker, rule, plan, runner=runner, workspace=workspace, progress=progress
        )


def read(leveled):
    return leveled.array[whole(leveled.array.shape)]


@pytest.mark.parametrize("seed", range(60))
def test_chunked_equals_whole(seed, tmp_path):
    rng = np.random.default_rng(seed)
    dtype = ["uint8", "int16", "float32", "bool"][seed % 4]
    shape = tuple(rng.integers(1, [5, 24][seed % 5 > 0], rng.integers(1, 5)))
    axes = tuple(sorted(rng.permutation(len(shape))[:3].tolist()))
    shape = tuple(size if axis in axes else min(size, 2) for axis, size in enumerate(shape))
    # Every fifth case is tiny, with a chunk for each voxel.
    chunks = [rng.integers(shape[a] // 4 + 1, shape[a] + 2) if seed % 5 else 1 for a in axes]
    reference, marker = random_pair(rng, shape, dtype)
    rule = {"connectivity": 1 + seed % 3, "slope": random_slope(rng, dtype)}
    leveled = level_in_chunks(tmp_path, reference, marker, Recipe(**rule), axes, chunks=chunks)
    assert np.array_equal(read(leveled), plain_level(reference, marker, **rule, axes=axes))


def snake():
    reference = np.zeros((5, 13, 24), np.uint8)
    reference[::2, ::2] = reference[::2, 1::4, -1] = reference[::2, 3::4, 0] = 200
    reference[1, -1, -1] = reference[3, 0, 0] = 200
    marker = np.zeros_like(reference)
    marker[0, 0, 0] = 150
    return reference, marker


@pytest.mark.parametrize("connectivity", [1, 2, 3])
def test_a_snake_that_crosses_every_chunk(connectivity, tmp_path):
    reference, marker = snake()
    recipe = Recipe(connectivity=connectivity)
    leveled = level_in_chunks(tmp_path, reference, marker, recipe, chunks=(2, 5, 7))
    assert np.array_equal(read(leveled), np.minimum(reference, 150))
    # Late rounds visit only the chunks around the snake's head.
    assert leveled.rounds > 10
    assert leveled.solves < leveled.rounds * 36 / 4


@pytest.mark.parametrize(
    "recipe",
    [Recipe(sigma=1.5), Recipe(marker="median", max_error=9), Recipe(sigma=(0, 2, 1), slope=2)],
)
def test_a_marker_made_chunk_by_chunk_equals_the_whole(recipe, tmp_path):
    reference = np.random.default_rng(0).integers(0, 99, (21, 40, 50)).astype(">u2")
    leveled = level_in_chunks(tmp_path, reference, None, recipe, chunks=(8, 17, 30))
    assert np.array_equal(read(leveled), simplify(reference, recipe))


@pytest.mark.parametrize("stop_after", [2, 9, 20, 35, 45])
def test_a_stopped_run_goes_on_with_its_old_chunks(stop_after, tmp_path, monkeypatch):
    monkeypatch.setattr(stack, "_SAVE_EVERY_SECONDS", 0)
    reference = np.random.default_rng(1).integers(0, 255, (24, 24, 24), np.uint8)
    recipe, calls = Recipe(sigma=3), iter(range(stop_after))
    with pytest.raises(RuntimeError, match="stopped"):
        level_in_chunks(
            tmp_path, reference, None, recipe, progress=lambda *_: _stop_at_end(calls), chunks=8
        )
    source = in_planes(reference)
    leveled = level_in_chunks(tmp_path, source, None, recipe, chunks=5)
    assert np.array_equal(read(leveled), simplify(reference, recipe))
    assert not source.decoded.any()
    assert stop_after == 2 or leveled.array.chunks == (8, 8, 8)


@pytest.mark.parametrize("stop_after", range(45, 100, 11))
def test_work_done_since_the_last_save_is_not_lost_track_of(stop_after, tmp_path, monkeypatch):
    monkeypatch.setattr(stack, "_SAVE_EVERY_SECONDS", 1e9)
    (reference, marker), calls = snake(), iter(range(stop_after))
    arguments = tmp_path, reference, marker, Recipe()
    with pytest.raises(RuntimeError, match="stopped"):
        level_in_chunks(*arguments, progress=lambda *_: _stop_at_end(calls), chunks=(2, 5, 7))
    assert np.array_equal(read(level_in_chunks(*arguments)), np.minimum(reference, 150))


def chunked_snake(folder):
    reference, marker = snake()
    volume = Volume(in_planes(reference), in_planes(marker), Rule((0, 1, 2)))
    grid = Grid(reference.shape, (2, 5, 7))
    return ChunkedLeveling(volume, grid, str(folder)), Ledger.fresh(len(grid))


def test_a_chunk_woken_for_nothing_reads_only_borders(tmp_path):
    leveling, ledger = chunked_snake(tmp_path)
    with open_runner(Resources(workers=1)) as runner:
        list(run_rounds(leveling, ledger, runner))
    leveling.volume.reference.decoded[:] = 0
    assert not any(leveling.resettle(number) for number in range(len(leveling.grid)))
    assert not leveling.volume.reference.decoded.any()


def test_a_task_whose_answer_was_lost_names_the_same_neighbours_again(tmp_path):
    leveling, _ = chunked_snake(tmp_path)
    for number in range(len(leveling.grid)):
        leveling.start(number)
    answers = [(leveling.resettle(n), leveling.resettle(n)) for n in range(len(leveling.grid))]
    assert all(sorted(first) == sorted(again) for first, again in answers)
    assert any(first for first, _ in answers)


@pytest.mark.parametrize("position", [(0, 0, 0), (1, 1, 1)])
def test_a_chunk_is_patched_in_its_own_file(position, tmp_path):
    values = np.random.default_rng(5).integers(0, 999, (9, 300, 400), np.uint16)
    array = ScratchArray(str(tmp_path), values.shape, (5, 200, 300), values.dtype, nested=True)
    array[whole(values.shape)] = values
    box = Grid(values.shape, array.chunks).box_at(position)
    file = tmp_path.joinpath("c", *map(str, position))
    inode, old = file.stat().st_ino, array[box]
    values[box][[0, -1], -1, -1] += 1
    rewrite_chunk(array, position, old, values[box])
    assert np.array_equal(array[whole(values.shape)], values)
    assert file.stat().st_ino == inode


def _stop_at_end(calls):
    if next(calls, None) is None:
        raise RuntimeError("stopped")


@pytest.mark.parametrize("units", [(1, 300, 310), (1, 7, 310), (50, 100, 101), (16, 16, 16)])
def test_the_input_is_decoded_once(units, tmp_path):
    source = Stored(np.zeros((70, 300, 310), np.uint16), units)
    recipe = Recipe(marker="lowered")
    level_in_chunks(tmp_path, source, None, recipe, memory=BASELINE + 8e6, workers=1)
    assert (source.decoded == 1).all()


@pytest.mark.parametrize("recipe", [Recipe(sigma=2), Recipe(marker="median", max_error=5)])
def test_the_measured_peak_is_under_the_budget(recipe, tmp_path):
    reference = np.random.default_rng(2).integers(0, 999, (90, 200, 200), np.uint16)
    simplify(reference[:9], recipe)
    tracemalloc.start()
    try:
        level_in_chunks(tmp_path, reference, None, recipe, memory=BASELINE + 12e6, workers=1)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 12e6


@dataclass
class Huge:
    shape: tuple = (10_000, 20_000, 20_000)
    chunks: tuple = (1, 20_000, 20_000)
    dtype: np.dtype = np.dtype("uint16")  # noqa: RUF009


@pytest.mark.parametrize("workers", [None, 1, 3])
@pytest.mark.parametrize("source", [Huge(), Huge(chunks=(64, 64, 64))])
def test_a_refusal_names_a_budget_that_works(source, workers):
    def plan(memory):
        resources = Resources(memory=memory, workers=workers)
        marker = local_marker(Recipe().for_stack(), 3, (0, 1, 2))
        with open_runner(resources) as runner:
            return plan_stack(source, marker, (0, 1, 2), resources, runner)

    with pytest.raises(InputError, match="too little") as refusal:
        plan("100MB")
    least = Resources(memory=str(refusal.value).split("--memory ")[1].split()[0]).memory
    assert plan(least).scratch_bytes > 16e12
    with pytest.raises(InputError, match="too little"):
        plan(least * 0.98)


def test_a_million_chunks_stay_out_of_the_graph():
    drawn = []
    with open_runner(Resources(workers=2)) as runner:
        next(runner.map(abs, (drawn.append(n) or n for n in range(1_000_000))))
    assert len(drawn) < 100
    assert len(Ledger.fresh(1_000_000).to_json()["states"]) < 10_000


def test_nan_is_placed(tmp_path):
    reference = np.zeros((40, 300, 300), np.float32)
    reference[33, 2, 7] = np.nan
    with pytest.raises(InputError, match=r"NaN at \(33, 2, 7\)"):
        level_in_chunks(tmp_path, reference, None, Recipe(), memory=BASELINE + 20e6, workers=1)


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("dtype", ["bool", "uint16", "float64"])
def test_direct_access_to_scratch_agrees_with_zarr(dtype, nested, tmp_path):
    rng = np.random.default_rng(3)
    first, second = rng.integers(0, 3, (2, 7, 9, 11)).astype(dtype)
    array = ScratchArray(str(tmp_path), first.shape, (3, 4, 11), first.dtype, nested=nested)
    array[whole(first.shape)] = first
    through_zarr = zarr.open_array(tmp_path, config={"write_empty_chunks": True})
    assert np.array_equal(through_zarr[:], first)
    through_zarr[:] = second
    for _ in range(50):
        box = tuple(slice(*sorted(rng.choice(n + 1, 2, replace=False))) for n in first.shape)
        assert np.array_equal(array[box], second[box])


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_direct_access_to_an_array_in_memory_agrees_with_zarr(dtype):
    rng = np.random.default_rng(3)
    first, second = rng.integers(1, 200, (2, 7, 9, 11)).astype(dtype)
    array = ResidentArray(first.shape, (3, 4, 11), first.dtype)
    array[whole(first.shape)] = first
    assert np.array_equal(array.zarr[:], first)
    array.zarr[:] = second
    for _ in range(50):
        box = tuple(slice(*sorted(rng.choice(n + 1, 2, replace=False))) for n in first.shape)
        assert np.array_equal(array[box], second[box])
    array.drop(whole(first.shape))
    assert array.zarr.nchunks_initialized == 0


def test_lost_scratch_is_an_error_and_never_zeros(tmp_path):
    array = ScratchArray(str(tmp_path), (2, 8), (1, 8), np.dtype("u1"), nested=False)
    (tmp_path / "c.0.0").write_bytes(b"short")
    for row in (0, 1):
        with pytest.raises(StreamlevError, match="cannot use scratch"):
            array[slice(row, row + 1), slice(0, 8)]


def test_sizes_pair_with_axes_in_the_order_given():
    array = np.random.default_rng(4).integers(0, 99, (9, 3, 20), np.uint8)
    backward = simplify(array, Recipe(sigma=(0, 3)), axes=(2, 0))
    assert np.array_equal(backward, simplify(array, Recipe(sigma=(3, 0)), axes=(0, 2)))
