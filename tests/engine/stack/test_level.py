import threading
import tracemalloc
from dataclasses import dataclass

import numpy as np
import pytest
import zarr

from streamlev import InputError, Recipe, Resources, StreamlevError, simplify
from streamlev.arrays import whole
from streamlev.engine.halo.records import Records
from streamlev.engine.halo.rounds import Ledger, run_rounds
from streamlev.engine.halo.tasks import ChunkedLeveling
from streamlev.engine.halo.volume import Volume
from streamlev.engine.memory import BASELINE
from streamlev.engine.runners.runner import open_runner
from streamlev.engine.scratch.disk import ScratchArray
from streamlev.engine.scratch.packs import Packs
from streamlev.engine.scratch.ram import ResidentArray
from streamlev.engine.stack import level as stack
from streamlev.engine.stack.budget import Reading, plan_stack
from streamlev.engine.stack.level import StackLeveling
from streamlev.grid import Grid
from streamlev.jobs.fitting import rule_of
from streamlev.morphology.leveling import Rule
from streamlev.morphology.markers.fitted import StoredMarker
from streamlev.progress import silent
from streamlev.storage.workspace import Workspace
from tests.support.jobs import marker_for
from tests.support.leveling_cases import Stored, random_pair, random_slope
from tests.support.oracle import plain_level


def in_planes(values):
    return Stored(values, (1, *values.shape[1:]))


def level_in_chunks(
    folder, reference, marker, recipe, axes=None, progress=silent, sink=None, **resources
):
    folder.mkdir(exist_ok=True)
    recipe, resources = recipe.for_stack(), Resources(**resources)
    source = reference if isinstance(reference, Stored) else in_planes(reference)
    axes = axes or tuple(range(len(source.shape)))
    fitted = marker_for(recipe, len(source.shape), axes)
    volume = Volume(
        source, fitted if marker is None else StoredMarker(in_planes(marker)), rule_of(recipe, axes)
    )
    with open_runner(resources) as runner:
        plan = plan_stack(volume, resources, runner, (1,) * len(source.shape) if sink else None)
        workspace = Workspace(str(folder))
        leveling = StackLeveling(volume, plan, workspace, task_limit=np.inf)
        leveling.run(runner, progress, sink)
    return leveling


def read(leveling):
    return leveling.result[whole(leveling.result.shape)]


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
    rule["tolerance"] = rng.choice([0, 0, 1, 2.5]).item()
    output = np.zeros_like(reference)
    sink = output.__setitem__ if seed % 7 < 4 else None
    arguments = tmp_path, reference, marker, Recipe(**rule), axes
    leveled = level_in_chunks(*arguments, sink=sink, chunks=chunks)
    assert np.array_equal(
        output if sink else read(leveled), plain_level(reference, marker, **rule, axes=axes)
    )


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
    assert leveled.ledger.rounds > 10
    assert leveled.ledger.solves < leveled.ledger.rounds * 36 / 4


@pytest.mark.parametrize(
    "recipe",
    [
        Recipe(sigma=0.8),
        Recipe(marker="median", max_error=9),
        Recipe(sigma=(0, 1, 1), slope=2),
        Recipe(sigma=0.8, tolerance=3),
    ],
)
@pytest.mark.parametrize(
    ("units", "reading"),
    [((12, 30, 40), Reading.WITH_MARGINS), ((1, 65, 83), Reading.FROM_COPY)],
)
def test_a_marker_made_chunk_by_chunk_equals_the_whole(recipe, units, reading, tmp_path):
    reference = np.random.default_rng(0).integers(0, 99, (21, 65, 83)).astype("u2")
    leveled = level_in_chunks(tmp_path, Stored(reference, units), None, recipe, chunks=(12, 30, 40))
    assert leveled.plan.inputs[0].reading == reading
    assert np.array_equal(read(leveled), simplify(reference, recipe))


@pytest.mark.parametrize("stop_after", [2, 9, 20, 35])
def test_a_stopped_run_goes_on_with_its_old_chunks(stop_after, tmp_path, monkeypatch):
    monkeypatch.setattr(stack, "_SAVE_EVERY_SECONDS", 0)
    monkeypatch.setattr(stack, "_SAVING_SHARE", 1e9)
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
    assert stop_after == 2 or leveled.plan.chunks == (8, 8, 8)


@pytest.mark.parametrize("stop_after", range(45, 100, 11))
def test_work_done_since_the_last_save_is_not_lost_track_of(stop_after, tmp_path, monkeypatch):
    monkeypatch.setattr(stack, "_SAVE_EVERY_SECONDS", 1e9)
    (reference, marker), calls = snake(), iter(range(stop_after))
    arguments = tmp_path, reference, marker, Recipe()
    with pytest.raises(RuntimeError, match="stopped"):
        level_in_chunks(*arguments, progress=lambda *_: _stop_at_end(calls), chunks=(2, 5, 7))
    assert np.array_equal(read(level_in_chunks(*arguments)), np.minimum(reference, 150))


def test_a_chunk_woken_for_nothing_reads_only_borders(tmp_path):
    reference, marker = snake()
    volume = Volume(in_planes(reference), StoredMarker(in_planes(marker)), Rule((0, 1, 2)))
    grid = Grid(reference.shape, (2, 5, 7))
    leveling = ChunkedLeveling(volume, Records(str(tmp_path), grid, (1, 1, 1), reference.dtype))
    ledger = Ledger(len(grid))
    with open_runner(Resources(workers=1)) as runner:
        list(run_rounds(leveling, ledger, runner))
    volume.reference.decoded[:] = 0
    for number in range(len(grid)):
        assert leveling.level_chunk(ledger.hand_out(number, leveling.neighbours(number))) is None
    assert not volume.reference.decoded.any()


def test_replaced_records_are_deleted_as_the_rounds_go(tmp_path, monkeypatch):
    monkeypatch.setattr(stack, "_SAVE_EVERY_SECONDS", 0)
    ledger = level_in_chunks(tmp_path, *snake(), Recipe(), chunks=(2, 5, 7), workers=1).ledger
    records = list(tmp_path.glob("leveling/*/records/*/*"))
    assert len(records) < len(ledger.versions) + 5 < ledger.solves / 1.5


def test_with_a_slope_a_chunk_goes_to_the_output_in_one_visit(tmp_path):
    reference = np.random.default_rng(6).integers(0, 64, (64, 96, 96), np.uint16)
    source, output, stored = Stored(reference, (4, 4, 4)), np.zeros_like(reference), []

    def progress(stage, *_):
        stored.append(sum(file.stat().st_size for file in tmp_path.glob("**/*-*[0-9a-f]")))

    recipe, options = Recipe(sigma=1, slope=20), {"chunks": (32, 48, 96), "workers": 1}
    leveling = level_in_chunks(
        tmp_path, source, None, recipe, None, progress, output.__setitem__, **options
    )
    assert np.array_equal(output, simplify(reference, recipe))
    assert leveling.plan.inputs[0].reading == Reading.IN_PLACE
    assert (leveling.ledger.rounds, leveling.ledger.solves) == (1, 4)
    assert 0 < max(stored) < reference.nbytes / 4


def _stop_at_end(calls):
    if next(calls, None) is None:
        raise RuntimeError("stopped")


@pytest.mark.parametrize("units", [(1, 300, 310), (1, 7, 310), (35, 100, 101), (16, 16, 16)])
def test_the_input_is_decoded_at_most_twice(units, tmp_path):
    source = Stored(np.random.default_rng(7).integers(0, 64, (70, 300, 310), np.uint16), units)
    leveling = level_in_chunks(
        tmp_path, source, None, Recipe(sigma=1), memory=BASELINE + 16e6, workers=1
    )
    assert leveling.ledger.solves > len(leveling.ledger.versions) > 2
    assert source.decoded.mean() <= 2


def test_a_sequential_input_is_read_once_and_in_order(tmp_path):
    boxes = []

    class Gzipped(Stored):
        is_sequential = True

        def __getitem__(self, box):
            boxes.append((box[0].start, threading.get_ident()))
            return super().__getitem__(box)

    source = Gzipped(np.zeros((70, 300, 310), np.uint16), (1, 300, 310))
    level_in_chunks(tmp_path, source, None, Recipe(sigma=1), memory=BASELINE + 30e6, workers=2)
    assert (source.decoded == 1).all()
    assert len(boxes) > 2
    assert boxes == sorted((start, threading.get_ident()) for start, _ in boxes)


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
        marker = marker_for(Recipe(), 3)
        with open_runner(resources) as runner:
            return plan_stack(Volume(source, marker, Rule((0, 1, 2))), resources, runner)

    with pytest.raises(InputError, match="too little") as refusal:
        plan("100MB")
    least = Resources(memory=str(refusal.value).split("--memory ")[1].split()[0]).memory
    assert plan(least).scratch_bytes > 8e12
    with pytest.raises(InputError, match="too little"):
        plan(least * 0.98)


def test_a_million_chunks_stay_out_of_the_graph():
    drawn = []
    with open_runner(Resources(workers=2)) as runner:
        next(runner.map(abs, (drawn.append(n) or n for n in range(1_000_000))))
    assert len(drawn) < 100


@pytest.mark.parametrize("length", [0, 10, 30, -1])
def test_a_pack_that_is_cut_short_is_an_error(length, tmp_path):
    packs = Packs(str(tmp_path))
    packs.make_folders(1)
    packs.write(0, [np.arange(9), np.arange(99)])
    [file] = tmp_path.glob("*/*")
    file.write_bytes(file.read_bytes()[:length])
    with pytest.raises(StreamlevError, match="cannot use scratch"):
        packs.read(0, {1: np.empty(99, int)})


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
