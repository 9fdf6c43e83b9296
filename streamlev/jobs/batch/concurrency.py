"""Keeping a cluster busy with many files. A thread drives each file's tasks."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from dataclasses import replace
from functools import partial
from importlib import import_module

from streamlev.engine.runners.cluster import ClusterRunner
from streamlev.engine.runners.connection import DEFAULT_PATIENCE, Connection, share_connection
from streamlev.jobs.batch.item import process
from streamlev.jobs.batch.job_file import Job
from streamlev.jobs.batch.launch import start_cluster
from streamlev.jobs.batch.listing import Pair
from streamlev.jobs.batch.report import Outcome, Status

# Each file in progress holds a thread and a few descriptors.
_MOST_FILES_AT_ONCE = 128
# A file is taken to occupy one worker for each so many bytes.
_BYTES_PER_WORKER = 1 << 25


def dispatch(
    job: Job, sizes: Mapping[Pair, int], finished: Callable[[Pair, Outcome], None]
) -> None:
    """Start the cluster and make each pair's output. `sizes` gives the inputs' bytes."""
    # Threads that enter a cycle of imports at different points can get half a module.
    for is_stack in {pair.is_stack for pair in sizes}:
        import_module(f"streamlev.jobs.{'stack' if is_stack else 'video'}.simplify")
    patience = DEFAULT_PATIENCE if job.slurm is None or job.slurm.wait is None else job.slurm.wait
    with (
        start_cluster(job.resources, job.slurm) as address,
        share_connection(address, patience) as connection,
        ThreadPoolExecutor(_MOST_FILES_AT_ONCE, "streamlev-batch") as pool,
    ):
        try:
            busy = {}
            for pair, outcome in _run_all(job, sizes, connection, pool):
                if outcome.status is Status.BUSY:
                    busy[pair] = sizes[pair]
                else:
                    finished(pair, outcome)
            # The run that held them has had time to finish.
            for pair, outcome in _run_all(job, busy, connection, pool):
                finished(pair, outcome)
        except BaseException as error:
            # A signal reaches only this thread. Pass it on, so that the others stop too.
            connection.stop(error)
            raise


def _run_all(
    job: Job, sizes: Mapping[Pair, int], connection: Connection, pool: ThreadPoolExecutor
) -> Iterator[tuple[Pair, Outcome]]:
    """Keep work for twice the workers in progress: two long files, or many short ones."""
    resources = replace(job.resources, scheduler=connection.address, workers=None)
    waiting = deque(sizes)
    running: dict[Future[Outcome], Pair] = {}

    def has_room() -> bool:
        workers = ClusterRunner(connection).workers
        load = sum(min(1 + sizes[pair] // _BYTES_PER_WORKER, workers) for pair in running.values())
        return load < 2 * workers and len(running) < _MOST_FILES_AT_ONCE

    while waiting or running:
        while waiting and has_room():
            pair = waiting.popleft()
            work = partial(process, job, pair, resources, lambda *_: connection.check())
            running[pool.submit(copy_context().run, work)] = pair
        done, _ = wait(running, timeout=1, return_when=FIRST_COMPLETED)
        connection.check()
        for future in done:
            yield running.pop(future), future.result()
