"""A dry run shows what the real one would trip on."""

import pytest

from tests.support.command import ROOT
from tests.support.jobs import run_job, write_job

CELLS = ROOT / "sample_data/cells.tif"


@pytest.mark.parametrize(
    ("suffix", "cause"), [(".czi", "CZI is only read"), (".mp4", "unknown format for an image")]
)
def test_an_output_that_cannot_hold_a_stack_fails_in_the_plan(tmp_path, suffix, cause):
    job = write_job(tmp_path, f"inputs = '{CELLS}'\noutput = '{{stem}}{suffix}'")
    plan = run_job(job, dry_run=True)
    assert plan.exit_status == 1
    assert f"cells{suffix}: {cause}" in plan.outcomes[0].message


def test_no_error_bound_is_spelled_as_in_a_job_file(tmp_path):
    job = write_job(tmp_path, f"inputs = '{CELLS}'\noutput = 'out.tif'")
    assert "max_error none" in run_job(job, dry_run=True).as_text()
