"""Small inputs, and ways to compare what comes out."""

import textwrap
import time
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import zarr
from scipy import ndimage

from streamlev import Recipe, Resources, verify
from streamlev.engine.runners.runner import open_threads
from streamlev.jobs.batch.job_file import read_job
from streamlev.jobs.batch.run import run_batch
from streamlev.jobs.fitting import fit_marker
from streamlev.jobs.stack.output import BoxCopier
from streamlev.media.stack import open_labelled, plan_writer
from streamlev.morphology.markers.fitted import MarkerContext
from streamlev.progress import silent

STACK_RECIPE = Recipe(sigma=2)
CHUNKS = (12, 16, 20)
VIDEO_RECIPE = Recipe(preset="fast", window=4, lookahead=2, segment=8)


def make_stack(location, seed=0, shape=(24, 48, 60)):
    """Blobs and noise, whose leveling takes several halo rounds."""
    random = np.random.default_rng(seed)
    blobs = ndimage.gaussian_filter(random.normal(size=shape), 3)
    volume = (20000 + 3000 * blobs / blobs.std() + random.normal(0, 600, shape)).astype(np.uint16)
    zarr.create_array(location, data=volume, chunks=(12, 48, 60), overwrite=True)
    return volume


def read_stack(location):
    return open_labelled(location).read()


def verify_stack(source, result, slope=0, max_error=None, connectivity=None, **options):
    """`verify` by this rule, whatever the result records. A slope of None is measured."""
    preset = "denoise" if slope is None else None
    rule = Recipe(preset=preset, slope=slope, max_error=max_error, connectivity=connectivity)
    return verify(source, result, rule, **options)


def write_in_boxes(stack, location, budget, progress=silent):
    """Write `stack` as a job does, with `budget` bytes for each task."""
    writer = plan_writer(stack, location)
    with open_threads(2) as runner:
        copier = BoxCopier(runner, budget, progress)
        measured = copier.samples(stack.array, writer, writer.create(str(location)))
        copier.complete(writer, str(location), measured)


def marker_for(recipe, ndim, axes=None, **context):
    return fit_marker(recipe.for_stack(), MarkerContext(ndim, axes, **context))


def make_clip(path, frames=45, size=(64, 48), seed=0, sound=True):
    """A noisy moving pattern with B-frames, an uneven frame rate, and a tone."""
    random, (width, height) = np.random.default_rng(seed), size
    with av.open(path, "w") as container:
        video = container.add_stream("libx264", 25, {"crf": "12", "g": "10", "threads": "1"})
        encoder = video.codec_context
        encoder.width, encoder.height, encoder.time_base = width, height, Fraction(1, 100)
        audio = container.add_stream("aac", 8000, layout="mono") if sound else None
        y, x = np.mgrid[: height * 3 // 2, :width]
        for index in range(frames):
            samples = 90 + 60 * ((x + index) // 9 + y // 7 & 1) + random.normal(0, 4, x.shape)
            frame = av.VideoFrame.from_ndarray(samples.astype(np.uint8), "yuv420p")
            frame.pts, frame.time_base = 4 * index + index // 5, Fraction(1, 100)
            container.mux(video.encode(frame))
        container.mux(video.encode())
        if audio:
            tone = np.sin(np.arange(frames * 336, dtype=np.float32))[None]
            frame = av.AudioFrame.from_ndarray(tone, "fltp", "mono")
            frame.sample_rate, frame.pts = 8000, 0
            container.mux([*audio.encode(frame), *audio.encode()])
    return path


def pictures(path):
    with av.open(path) as container:
        return [frame.to_ndarray().tobytes() for frame in container.decode(video=0)]


def assert_same_timing(output, source):
    """Every frame and every packet of sound is there, at its time from the first frame."""
    (frames, sound), (source_frames, source_sound) = _timeline(output), _timeline(source)
    assert frames == source_frames
    assert sound == source_sound
    assert sound


def _timeline(path):
    with av.open(path) as container:
        found = [
            (p.stream.type, p.pts * p.time_base, bytes(p)) for p in container.demux() if p.size
        ]
    frames = sorted(seconds for kind, seconds, _ in found if kind == "video")
    # Only some containers can hold the packet that primes the decoder, before the start.
    heard = [(time, data) for kind, time, data in found if kind == "audio" and time >= frames[0]]
    sound = [(seconds - frames[0], data) for seconds, data in heard]
    return [seconds - frames[0] for seconds in frames], sound


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)
    return result


def write_job(folder, text, name="job.toml"):
    (folder / name).write_text(f"version = 1\n{textwrap.dedent(text)}")
    return folder / name


def run_job(path, scheduler=None, **options):
    return run_batch(read_job(path).using(Resources(scheduler=scheduler)), **options)


def statuses(report):
    return {Path(o.source).name: str(o.status) for o in report.outcomes}
