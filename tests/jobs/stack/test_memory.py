"""A whole job's measured peak stays under what its plan predicts."""

import tracemalloc

import numpy as np
import pytest
import zarr

from streamlev import Recipe, Resources, simplify_stack
from streamlev.engine.memory import BASELINE
from streamlev.jobs.stack import run


@pytest.mark.parametrize(
    ("recipe", "dtype", "name"),
    [
        (Recipe(preset="denoise"), "u2", "out.ome.zarr"),
        (Recipe(preset="denoise"), "f4", "out.tif"),
        (Recipe(sigma=2), "u2", "out.zarr"),
        (Recipe(marker="opening", slope=9), "u1", "out.npy"),
    ],
)
def test_the_peak_is_under_the_prediction(tmp_path, monkeypatch, recipe, dtype, name):
    samples = np.random.default_rng(0).poisson(100, (70, 250, 260)).astype(dtype)
    if dtype == "f4":
        samples[::9, ::31, ::17] = np.nan
    zarr.create_array(source := tmp_path / "in.zarr", data=samples, chunks=(16, 64, 64))
    # Loading the kernels allocates too, and is part of the baseline.
    simplify_stack(samples[:9, :70, :70], tmp_path / f"first.{name}", recipe)

    plans, plan_job = [], run.plan_job

    def measure_from_here(*arguments):
        plans.append(plan_job(*arguments))
        tracemalloc.start()
        return plans[0]

    monkeypatch.setattr(run, "plan_job", measure_from_here)
    resources = Resources(memory=BASELINE + 30_000_000, workers=1)
    try:
        simplify_stack(source, tmp_path / name, recipe, resources=resources)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert plans[0].chunks != samples.shape
    assert plans[0].task_bytes / 4 < peak <= plans[0].task_bytes
