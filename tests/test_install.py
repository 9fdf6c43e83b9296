"""What an install without extras does."""

import json
import sys

import pytest

from streamlev import InputError, Resources, simplify_stack
from tests.support.command import ROOT
from tests.support.jobs import run_job, write_job

CELLS = ROOT / "sample_data/cells.tif"
STORE = "s3://bucket/a.zarr"


@pytest.fixture(autouse=True)
def no_extras(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for module in ("dask_jobqueue", "s3fs"):
        monkeypatch.setitem(sys.modules, module, None)  # Importing it now fails.


@pytest.mark.parametrize(
    ("source", "target", "scratch"),
    [(STORE, "out.zarr", None), (CELLS, STORE, None), (CELLS, "out.zarr", STORE)],
)
def test_s3_names_its_extra(source, target, scratch):
    with pytest.raises(InputError, match="its 's3' extra"):
        simplify_stack(source, target, resources=Resources(scratch=scratch))


def test_slurm_names_its_extra_even_in_a_dry_run(tmp_path):
    job = write_job(tmp_path, f"inputs = '{CELLS}'\noutput = 'out.tif'\n[cluster.slurm]")
    plan = run_job(job, dry_run=True)
    [warning] = plan.warnings
    assert ("its 'slurm' extra" in warning, plan.exit_status) == (True, 0)
    with pytest.raises(InputError, match="its 'slurm' extra"):
        run_job(job)
    assert json.loads((tmp_path / "job.report.json").read_text())["exit_status"] == 2
