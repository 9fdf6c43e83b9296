"""`video` for a folder: a batch that mirrors the tree."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from streamlev.errors import InputError
from streamlev.jobs.batch.job_file import Job
from streamlev.jobs.batch.keys import StackSettings, VideoSettings
from streamlev.jobs.batch.listing import Listing, Pair, folded, refuse_clashes
from streamlev.jobs.batch.naming import OutputPattern
from streamlev.media.stack.registry import format_by_suffix
from streamlev.media.video.codecs import CONTAINERS, Y4M
from streamlev.media.video.encode.configure import check_encoding
from streamlev.media.video.read.source import Source
from streamlev.settings.recipe import Recipe
from streamlev.settings.resources import Resources
from streamlev.storage.names import MARK

# It holds every codec and nearly every other stream.
_ANY_CONTAINER = ".mkv"
# A file with one of these suffixes that cannot be read is a failure, and is not just left out.
_VIDEO_SUFFIXES = {*CONTAINERS, ".asf", ".dv", ".mpeg", ".mpg", ".mxf", ".ogv", ".vob", ".wmv"}
# FFmpeg opens these as videos too: photographs, and lists of other files.
_NOT_FOOTAGE = ("image2", "_pipe", "hls", "dash", "concat")


def is_folder_job(source: str, target: str) -> bool:
    """Whether both name folders. An output that does not exist yet is told by its suffix."""
    is_video = target == "-" or Path(target).suffix.lower() in CONTAINERS
    return source != "-" and Path(source).is_dir() and (Path(target).is_dir() or not is_video)


def folder_job(
    source: str,
    target: str,
    recipe: Recipe,
    video: VideoSettings,
    resources: Resources,
    *,
    overwrite: bool,
) -> tuple[Job, Listing]:
    """The job and its files, for `run_batch`."""
    inputs, outputs = Path(source).resolve(), Path(target).resolve()
    if outputs.exists() and not outputs.is_dir():
        raise InputError(f"{target} is a file; the output of a folder must be a folder")
    if outputs.exists() and outputs.samefile(inputs):
        raise InputError(f"{target} is the input folder; name another for the output")
    found = dict(_walk(inputs, outputs))
    if not (videos := [path.relative_to(inputs) for path, why in found.items() if why is None]):
        if any(format_by_suffix(str(path)) for path in found):
            Source.find(source)  # Says how to name numbered images.
        raise InputError(f"{source} has no videos in it")
    pairs = [
        Pair(str(inputs / name), str(outputs / encoded), False, str(outputs / copied))
        for name, (encoded, copied) in _output_names(videos, video).items()
    ]
    job = Job(
        path=inputs,
        inputs=(),
        ignore_case=True,
        output=OutputPattern("{folder}/{name}", lambda _: str(outputs)),
        report=str(outputs / MARK / "report.json"),
        overwrite=overwrite,
        recipe=recipe,
        video=video,
        stack=StackSettings(),
        resources=resources,
        slurm=None,
    )
    refuse_clashes(job, pairs)
    return job, Listing(pairs, [], {str(path): why for path, why in found.items() if why})


def _walk(folder: Path, outputs: Path) -> Iterator[tuple[Path, str | None]]:
    """Everything in the tree, each with the reason to leave it out, or None for a video."""
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        yield folder, str(error.strerror)
        return
    for path in paths:
        if MARK in path.name or (path.is_dir() and outputs.exists() and path.samefile(outputs)):
            continue
        if path.name.startswith("."):
            yield path, "hidden"
        elif not path.is_dir():
            yield path, None if _is_video(path) else "not a video"
        elif path.is_symlink():
            yield path, "a link to a folder"
        else:
            yield from _walk(path, outputs)


def _is_video(path: Path) -> bool:
    if path.suffix.lower() in _VIDEO_SUFFIXES:
        return not path.is_fifo()
    if not path.is_file() or format_by_suffix(str(path)):
        return False
    with suppress(InputError), Source.find(path).open() as opened:
        return not opened.format.endswith(_NOT_FOOTAGE) and opened.stream.frames != 1
    return False


def _output_names(videos: list[Path], video: VideoSettings) -> dict[Path, tuple[Path, Path]]:
    """For each video, a name for when it is encoded, and one for when it is only copied.

    They differ for all videos, even on a disk that ignores letter case.
    """
    taken: set[str] = set()

    def free(*names: Path) -> Path:
        last = names[-1]
        numbered = (last.with_stem(f"{last.stem}.{number}") for number in itertools.count(2))
        name = next(n for n in itertools.chain(names, numbered) if folded(str(n)) not in taken)
        taken.add(folded(str(name)))
        return name

    def encoded(name: Path) -> Path:
        if (container := CONTAINERS.get(name.suffix.lower(), Y4M)) is not Y4M:
            with suppress(InputError):
                check_encoding(container, video)
                return name
        return free(name.with_suffix(_ANY_CONTAINER), Path(f"{name}{_ANY_CONTAINER}"))

    copies = {name: free(name) for name in videos}
    return {name: (encoded(copy), copy) for name, copy in copies.items()}
