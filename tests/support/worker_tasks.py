"""Tasks for workers to import."""

import os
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
