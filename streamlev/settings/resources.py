"""Where and how a job runs. Nothing here changes its output."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from streamlev.settings.options import Options, byte_size, option, per_axis, switch, text, whole

if TYPE_CHECKING:
    from distributed import Client


def _scheduler(value: Any) -> Any:
    """Dask's objects are told by their attributes, as importing `distributed` is slow."""
    if hasattr(value, "get_executor"):
        return value
    try:
        return text(getattr(value, "scheduler_address", value))
    except ValueError:
        raise ValueError("an address such as tcp://HOST:PORT, or a distributed.Client") from None


@dataclass(frozen=True, kw_only=True)
class Resources(Options):
    """What a job may use. A field left out is planned from the machine and the data.

    Args:
        chunks: The size of one task's chunk: one number, or one for each leveled axis.
        memory: The most memory to use, in bytes or as text such as `"2GB"`. On a cluster, it
            holds for each worker.
        workers: How many tasks run at once; by default, one for each core.
        scheduler: A `distributed.Client`, a Dask cluster or a scheduler's address, to run on in
            place of threads.
        scratch: A folder or S3 URL for working data, which every worker can reach.
        shared_scratch: Leave the permissions of scratch to the umask, for workers that run as
            another user. By default only you can read it.
    """

    heading = "Resources"

    chunks: int | Sequence[int] | None = option(
        per_axis(whole(1)), "Z,Y,X", "The size of one task's chunk along each leveled axis."
    )
    memory: int | str | None = option(
        byte_size, "SIZE", "The most memory to use, such as 2GB; on a cluster, for each worker."
    )
    workers: int | None = option(whole(1), "N", "Tasks run at once; by default, one a core.")
    scheduler: "str | Client | None" = option(
        _scheduler, "ADDRESS", "Run on this dask.distributed scheduler."
    )
    scratch: str | os.PathLike[str] | None = option(
        text, "PATH", "A folder for working data, which every worker can see."
    )
    shared_scratch: bool | None = option(
        switch, "", "For workers that run as another user: do not keep scratch private to you."
    )
