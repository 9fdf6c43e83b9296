"""Tasks for workers to import."""

import os
import signal
import sys
import time

from distributed import get_worker


def square(number):
    return number * number


def process_id(_):
    time.sleep(0.05)
    return os.getpid()


def task_key(_):
    return get_worker().get_current_task()


def linger(folder, number):
    """Leave a file at the start and one at the end. Task 0 fails once another is under way."""
    if number == 0:
        while not any(folder.glob("*.began")):
            time.sleep(0.01)
        raise OSError(28, "the task's own error")
    (folder / f"{number}.began").touch()
    time.sleep(0.7)
    (folder / f"{number}.ended").touch()


def set_environment(values):
    os.environ.update(values)


def freeze_in_next_leveling(mark):
    """Have this process stop in the middle of a task, and create `mark` when it goes on."""
    from streamlev.morphology.leveling import Leveler

    settle = Leveler.settle

    def frozen(leveler, values):
        Leveler.settle = settle
        signal.raise_signal(signal.SIGSTOP)
        mark.touch()
        return settle(leveler, values)

    Leveler.settle = frozen


async def forget_worker(address, dask_scheduler):
    """What the scheduler does when a worker's `worker-ttl` has passed."""
    await dask_scheduler.remove_worker(address, stimulus_id="worker-ttl")


def allow_failures(count, dask_scheduler):
    before, dask_scheduler.allowed_failures = dask_scheduler.allowed_failures, count
    return before


def end_workers(folder, count):
    """Kill the first `count` workers that run this, half a second apart. Returns how many died."""
    died = len(list(folder.iterdir()))
    if died < count:
        (folder / str(died)).touch()
        time.sleep(0.5)
        signal.raise_signal(signal.SIGKILL)
    return died


_faults = []


def fail_next_read(part_of_path, code):
    """Fail the next opening of such a file for reading in this process, as the system would."""
    fault = {"is_armed": True}
    _faults.append(fault)

    def hook(event, arguments):
        is_read = event == "open" and arguments[1] == "r"
        if is_read and fault["is_armed"] and part_of_path in str(arguments[0]):
            fault["is_armed"] = False
            raise OSError(code, os.strerror(code))

    sys.addaudithook(hook)


def has_failed_a_read():
    """Whether the last fault has struck. If not, it never will."""
    was_armed, _faults[-1]["is_armed"] = _faults[-1]["is_armed"], False
    return not was_armed
