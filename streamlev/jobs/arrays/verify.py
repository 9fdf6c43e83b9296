"""`verify` for Python: files or arrays."""

import os
from typing import Any

from streamlev.errors import InputError
from streamlev.jobs.arrays.messages import errors_with_keywords
from streamlev.jobs.verify.verdict import Verdict
from streamlev.media.stack.registry import is_stack
from streamlev.progress import Progress, silent
from streamlev.settings.recipe import Recipe
from streamlev.settings.resources import Resources
from streamlev.settings.stack_options import ShapeLike, StackOptions


def verify(
    source: Any,
    result: Any,
    recipe: Recipe | None = None,
    *,
    axes: str | None = None,
    series: int | str | None = None,
    across_time: bool = False,
    pattern: str | None = None,
    shape: ShapeLike | None = None,
    resources: Resources | None = None,
    progress: Progress = silent,
) -> Verdict:
    """Check, at every voxel, that `result` is a leveling of `source`.

    Args:
        source: The original: a path or an array, as `simplify_stack` takes it, or a video file.
        result: What was made from it, likewise. A video must be lossless to pass.
        recipe: The slope, error bound and connectivity to check. By default, those that the result
            records in its metadata. If it has none, as a NumPy array, those of `denoise`; for
            video, those of the `clean` preset.
        axes: What each axis of `source` is, such as `"CZYX"`.
        series: The number or name of one of the source's images, or `"all"`.
        across_time: Whether time was leveled too, if the result does not record that.
        pattern: How the files in a folder are named, such as `"P{P}_T{T}.tif"`.
        shape: The axes that a run of pages splits into, slowest first, such as `"T=5,Z=3,C=2"`.
        resources: The memory, workers and cluster to use.
        progress: Called with `(stage, done, total, unit)` as the work advances.

    Returns:
        A verdict that is true if it holds, and otherwise says where it fails.

    >>> import numpy as np
    >>> bool(verify(np.uint8([1, 1, 8, 8]), np.uint8([1, 3, 6, 8]), Recipe(slope=0)))
    False
    """
    with errors_with_keywords():
        resources, given = Resources.or_default(resources), Recipe.or_default(recipe)
        options = StackOptions(
            axes=axes, series=series, across_time=across_time or None, pattern=pattern, shape=shape
        )
        if isinstance(source, str | os.PathLike) and not is_stack(source):
            from streamlev.jobs.verify.video import verify_video

            if keywords := options.given():
                raise InputError(f"{next(iter(keywords))} is for stacks, and {source} is not one")
            return verify_video(source, result, given, progress=progress)

        from streamlev.jobs.verify.stack import verify_stack

        rule = Recipe(preset="denoise") if recipe is None else given
        return verify_stack(
            source, result, rule, options, resources, progress, prefers_record=recipe is None
        )
