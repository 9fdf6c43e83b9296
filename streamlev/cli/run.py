"""`streamlev run`"""

import click


@click.command()
def run() -> None:
    """Run the batch that a job file describes, on this machine or a cluster."""
