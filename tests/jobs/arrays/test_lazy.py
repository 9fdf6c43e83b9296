"""Lazy results: exact under any chunks, and no more work than is asked for."""

import tracemalloc
from dataclasses import dataclass, field

import dask.array as da
import numpy as np
import pytest
from distributed import Client
from numpy.testing import assert_array_equal

from streamlev import InputError, Recipe, StreamlevError, denoise, save_stack, simplify
from streamlev.engine.halo import widening
from streamlev.jobs.arrays import results
from streamlev.media.stack import Stack
from streamlev.media.stack.formats.dask_arrays import as_dask
from streamlev.media.stack.views import InMemory
from tests.support.leveling_cases import random_pair, spiral
from tests.support.oracle import plain_level


def awkward_chunks(rng, shape):
    """Uneven along every axis, down to single voxels."""
    cuts = (np.unique([0, size, *rng.integers(0, size, rng.integers(4))]) for size in shape)
    return tuple(tuple(np.diff(each).tolist()) for each in cuts)


def cut_results(monkeypatch, rng):
    def chunks(job):
        return tuple(int(rng.integers(n // 3 + 1, n + 1)) for n in job.stack.array.shape)

    monkeypatch.setattr(results, "_chunks", chunks)


@pytest.mark.parametrize("seed", range(8))
def test_denoising_is_the_same_under_any_chunks(noisy, seed, monkeypatch):
    rng = np.random.default_rng(seed)
    samples, axes = [(noisy, "CZYX"), (noisy[0], "TYX"), (noisy[1].T, "XYZ")][seed % 3]
    if seed % 2:
        samples = np.where(rng.random(samples.shape) < 0.001, np.nan, samples).astype(np.float32)
    expected = simplify(samples, Recipe(preset="denoise"), axes=axes)
    cut_results(monkeypatch, rng)
    lazy = denoise(da.from_array(samples, awkward_chunks(rng, samples.shape)), axes=axes)
    assert_array_equal(lazy.compute(), expected, strict=True)


@pytest.mark.parametrize("seed", range(30))
def test_a_lazy_leveling_equals_the_definition(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 45, rng.integers(1, 4)).tolist())
    pair = random_pair(rng, shape, ["uint8", "int16", "float32"][seed % 3])
    rule = {"connectivity": 1 + seed // 3 % 3, "slope": [1, 2.5, 40][rng.integers(3)]}
    reference, marker = (da.from_array(each, awkward_chunks(rng, shape)) for each in pair)
    cut_results(monkeypatch, rng)
    lazy = simplify(reference, Recipe(**rule), marker_from=marker, lazy=True)
    assert_array_equal(lazy.compute(), plain_level(*pair, **rule))


@pytest.fixture
def far_reaching():
    """One bright seed that a corridor carries far beyond the first halo."""
    reference, _ = spiral(80, "uint16")
    marker = np.zeros_like(reference)
    marker[0, 0] = 60_000
    return reference, marker


def test_a_halo_widens_until_the_result_is_certain(far_reaching):
    reference, marker = far_reaching
    lazy = simplify(da.from_array(reference), Recipe(slope=1), marker_from=marker, lazy=True)
    expected = plain_level(reference, marker, slope=1)[36:44, 36:44]
    assert expected.any()
    assert_array_equal(lazy[36:44, 36:44], expected)


def test_a_halo_that_cannot_widen_is_an_error_and_saving_still_works(
    far_reaching, monkeypatch, tmp_path
):
    reference, marker = far_reaching
    lazy = simplify(reference, Recipe(slope=1), marker_from=marker, lazy=True)
    monkeypatch.setattr(widening, "free_memory", lambda: 1000)
    with pytest.raises(StreamlevError, match="save_stack"):
        lazy[36:44, 36:44].compute()
    save_stack(lazy, tmp_path / "out.npy")
    assert_array_equal(np.load(tmp_path / "out.npy"), plain_level(reference, marker, slope=1))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({}, "simplify_stack"),
        ({"slope": 0.5}, "simplify_stack"),
        ({"marker": "area", "slope": 3}, "needs the whole array"),
    ],
)
def test_what_cannot_be_lazy_says_so(fields, message):
    with pytest.raises(InputError, match=message):
        simplify(da.zeros((9, 9), dtype="u1"), Recipe(**fields), lazy=True)


@pytest.mark.parametrize("seed", range(25))
def test_any_indexing_gives_what_numpy_does(seed):
    rng, samples = np.random.default_rng(seed), np.arange(9 * 10 * 11).reshape(9, 10, 11)
    lazy = as_dask(Stack(InMemory(samples), "ZYX"), (4, 10, 5), "read")

    def side(size):
        start, stop = rng.integers(-size, size + 1, 2).tolist()
        slices = [slice(None), slice(start, None, 2), slice(start, stop), slice(None, None, -3)]
        return [*slices, int(rng.integers(size)) if size else slice(None)][rng.integers(5)]

    for _ in range(3):
        index = tuple(map(side, samples.shape[: rng.integers(samples.ndim + 1)]))
        index = [index, (None, *index), index][rng.integers(3)]
        if samples.ndim and len(samples) and rng.random() < 0.2:
            index = rng.integers(len(samples), size=3).tolist()
        samples, lazy = np.asarray(samples[index]), lazy[index]
        assert_array_equal(lazy.compute(), samples, strict=True)


@dataclass
class Endless:
    """100 GB of noise, of which it counts what is read."""

    shape: tuple = (12, 2, 8000, 512, 512)
    chunks: tuple = (1, 1, 1, 512, 512)
    dtype: np.dtype = np.dtype("uint16")  # noqa: RUF009
    reads: list = field(default_factory=list)

    def __post_init__(self):
        self.tile = np.random.default_rng(0).poisson(50, (1, 1, 31, 61, 67)).astype(self.dtype)

    def __getitem__(self, box):
        indices = (
            np.arange(s.start, s.stop) % n for s, n in zip(box, self.tile.shape, strict=True)
        )
        self.reads.append((block := self.tile[np.ix_(*indices)]).size)
        return block


def test_one_plane_of_100_gb_reads_the_noise_sample_and_its_own_surroundings():
    source, plane = Endless(), 512 * 512
    clean = denoise(as_dask(Stack(source, "TCZYX"), (1, 1, 64, 512, 512), "read"))
    assert clean.nbytes > 100e9
    assert sum(source.reads) <= 2 * 64 * plane
    source.reads.clear()
    assert clean[3, 1, 4000].compute().std() < 2
    assert sum(source.reads) <= 40 * plane


def test_a_far_reaching_marker_does_not_shrink_chunks_to_nothing():
    lazy = simplify(da.zeros((3000,) * 3, dtype="f4"), Recipe(sigma=30, slope=1), lazy=True)
    assert min(lazy.chunksize) > 120


def test_a_chunk_stays_under_its_planned_memory(noisy, monkeypatch):
    monkeypatch.setattr(results, "_TASK_BYTES", 30_000_000)
    clean = denoise(da.from_array(np.tile(noisy[0], (4, 5, 5)), 32))
    denoise(noisy[0])  # Loading the kernels allocates too.
    tracemalloc.start()
    try:
        clean.blocks[0, 0, 1].compute(scheduler="synchronous")  # A corner has less halo.
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert clean.npartitions > 1
    assert 10e6 < peak < 30e6


@pytest.mark.parametrize("is_persisted", [False, True])
def test_a_client_computes_it_and_saves_it(noisy, scheduler, tmp_path, is_persisted, monkeypatch):
    expected = denoise(noisy[0])
    monkeypatch.setattr(results, "_chunks", lambda job: (10, 30, 40))
    with Client(scheduler) as client:
        source = da.from_array(noisy[0], (7, 40, 40)) + np.uint16(0)
        clean = denoise(client.persist(source) if is_persisted else source)
        assert_array_equal(clean.compute(), expected)
        save_stack(clean, tmp_path / "clean.zarr")
        names = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
    assert "streamlev-level-chunk" in names
    assert any("streamlev-denoise" in name for name in names)
    assert_array_equal(da.from_zarr(tmp_path / "clean.zarr"), expected)
