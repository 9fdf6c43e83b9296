"""Simplifying frames that a program supplies."""

import atexit
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from functools import partial
from inspect import GEN_SUSPENDED, getgeneratorstate
from itertools import chain, islice
from typing import Any, TypeVar, cast
from weakref import WeakSet

import numpy as np

from streamlev.arrays import Planes
from streamlev.engine.memory import thread_count
from streamlev.engine.runners.runner import open_threads
from streamlev.engine.video.level import level_frames
from streamlev.engine.video.schedule import Schedule
from streamlev.errors import InputError
from streamlev.jobs.fitting import frame_marker
from streamlev.jobs.frame_limits import frame_rule
from streamlev.morphology.support.checks import as_samples
from streamlev.settings.recipe import Recipe
from streamlev.settings.resources import Resources
from streamlev.storage.workspace import open_workspace

Frame = TypeVar("Frame")

_open_streams: WeakSet[Generator[Any]] = WeakSet()


def simplify_frames(
    frames: Iterable[Frame],
    recipe: Recipe | None = None,
    *,
    depth: int | None = None,
    resources: Resources | None = None,
) -> Generator[Frame]:
    """Simplify a stream of frames, holding only a window of them.

    Args:
        frames: uint8 or uint16 frames, each a (y, x) array, a (y, x, channel) array, or a tuple of
            2D planes such as Y, U and V. They are read on another thread, ahead of the output.
        recipe: How to simplify; by default the `clean` preset. Its slope, tolerance and
            `max_error` count 8-bit levels.
        depth: The bits in use in uint16 frames; by default 16.
        resources: The memory, workers and scratch folder to use.

    Returns:
        A generator of the simplified frames, each in the form that it went in.

    >>> frames = (np.full((4, 6), 100 + n % 2, np.uint8) for n in range(5))
    >>> [int(frame[0, 0]) for frame in simplify_frames(frames, Recipe(marker="median"))]
    [100, 100, 101, 100, 100]
    """
    recipe, resources = Recipe.or_default(recipe).for_video(), Resources.or_default(resources)
    if resources.scheduler:
        raise InputError("frames from a program are leveled on this machine; give no scheduler")
    stream = _stream(iter(frames), recipe, depth, resources)
    _open_streams.add(stream)
    return stream


@atexit.register
def _close_abandoned_streams() -> None:
    """Close streams before the interpreter shuts down, while they can remove their scratch."""
    for stream in list(_open_streams):
        if getgeneratorstate(stream) == GEN_SUSPENDED:
            stream.close()


def _stream(
    incoming: Iterator[Frame], recipe: Recipe, depth: int | None, resources: Resources
) -> Generator[Frame]:
    if not (taken := list(islice(incoming, 1))):
        return
    [head] = taken
    first = _split(head, 0)
    depth = _depth(first, depth)
    as_planes, has_channels = isinstance(head, tuple | list), getattr(head, "ndim", 2) == 3
    with (
        open_workspace(resources.scratch) as workspace,
        open_threads(thread_count(resources)) as runner,
        closing(
            level_frames(
                _alike(chain(taken, incoming), first, depth),
                frame_marker(recipe, depth),
                partial(frame_rule, recipe, depth),
                Schedule.of(recipe),
                runner=runner,
                scratch=workspace.location,
                resources=resources,
            )
        ) as leveled,
    ):
        for views, _ in leveled:
            planes = tuple(np.require(view, requirements="W") for view in views)
            joined = planes if as_planes else np.dstack(planes) if has_channels else planes[0]
            yield cast(Frame, joined)


def _split(frame: Any, number: int) -> Planes:
    name = f"frame {number}"
    if isinstance(frame, tuple | list):
        planes = tuple(as_samples(plane, name) for plane in frame)
    else:
        samples = as_samples(frame, name)
        planes = tuple(np.moveaxis(samples, 2, 0)) if samples.ndim == 3 else (samples,)
    if not planes or any(p.ndim != 2 or not p.size or p.dtype != planes[0].dtype for p in planes):
        raise InputError(
            f"{name} must be a (y, x) or (y, x, channel) array, or a tuple of same-type 2D planes"
        )
    return planes


def _alike(frames: Iterator[Any], first: Planes, depth: int) -> Iterator[Planes]:
    def form(planes: Planes) -> str:
        return f"{planes[0].dtype} {', '.join(str(plane.shape) for plane in planes)}"

    for number, frame in enumerate(frames):
        planes = _split(frame, number)
        if form(planes) != form(first):
            raise InputError(f"frame {number} is {form(planes)}, but frame 0 is {form(first)}")
        if depth % 8 and (most := max(int(plane.max()) for plane in planes)) >> depth:
            raise InputError(f"frame {number} holds {most}, which needs more than {depth} bits")
        yield planes


def _depth(frame: Planes, depth: int | None) -> int:
    dtype = frame[0].dtype
    if dtype not in (np.uint8, np.uint16):
        raise InputError(f"frames must be uint8 or uint16, not {dtype}; for others, use simplify")
    depths = range(9, 17) if dtype == np.uint16 else range(8, 9)
    if depth is not None and depth not in depths:
        raise InputError(f"{dtype} frames cannot have depth {depth}")
    return depth or depths[-1]
