"""`streamlev run`."""

from dataclasses import replace

import click

from streamlev.cli.console import Console
from streamlev.cli.flags import console_flags, flags_for
from streamlev.cli.help import flag, verb
from streamlev.settings.resources import Resources


@verb("nightly.toml --dry-run", "nightly.toml --workers 8")
@click.argument("job_file", metavar="JOB.toml")
@flag(
    "--dry-run",
    is_flag=True,
    help="Check each file's header against the job, print the plan, and write nothing.",
)
@flag(
    "--overwrite",
    is_flag=True,
    help="Also replace outputs that no job wrote, or made from another input.",
)
@flags_for("resources", Resources)
@console_flags
def run(
    job_file: str, dry_run: bool, overwrite: bool, resources: Resources, console: Console
) -> int:
    """Run a batch of videos or stacks, on this machine or a cluster.

    Outputs that are up to date are skipped, and a bad file does not stop the rest. After a kill,
    the same command goes on from where it was. The exit status is 0 only if every output is up to
    date at the end. --workers and the flags beside it override the job file's [cluster].
    """
    from streamlev.jobs.batch.job_file import read_job
    from streamlev.jobs.batch.run import run_batch

    job = read_job(job_file).using(resources)
    job = replace(job, overwrite=job.overwrite or overwrite)
    report = run_batch(job, dry_run=dry_run, progress=console.progress)
    console.report(report.as_dict(), report.as_text())
    return report.exit_status
