"""A grain table, judged by what dav1d adds to a stream that aomenc made with it."""

import subprocess

import av
import numpy as np

from streamlev.media.video.planes import to_planes

AOMENC = ["aomenc", "--quiet", "--passes=1", "--cpu-used=6", "--end-usage=q", "--ivf"]


def read_planes(path):
    """A (frame, y, x) array for each plane, in 8-bit levels."""
    with av.open(str(path)) as file:
        frames = list(file.decode(video=0))
    scale = 2 ** (frames[0].format.components[0].bits - 8)
    return [np.array(planes) / scale for planes in zip(*map(to_planes, frames), strict=True)]


def encode(source, target, *options):
    subprocess.run([*AOMENC, *map(str, options), "-o", target, source], check=True)
    return target


def decode(stream, *, grain):
    shown = stream.with_suffix(f".{grain:d}.y4m")
    subprocess.run(["dav1d", "-q", f"--filmgrain={grain:d}", "-i", stream, "-o", shown], check=True)
    return shown


def statistics(noise, luma):
    """The deviation in the dark, middle and bright thirds; the correlation across, and down."""
    luma = luma[:, :: luma.shape[1] // noise.shape[1], :: luma.shape[2] // noise.shape[2]]
    third = np.digitize(luma, np.quantile(luma, [1 / 3, 2 / 3]))
    deviations = [np.sqrt(np.mean(noise[third == n] ** 2)) for n in range(3)]
    products = noise[:, :, 1:] * noise[:, :, :-1], noise[:, 1:] * noise[:, :-1]
    variance = np.mean(noise**2) or 1
    return np.array(deviations), np.array([each.mean() for each in products]) / variance


def removed_and_decoded(source, simplified, stream):
    """For each plane, the statistics of what was removed, and of the grain that is decoded."""
    before, after = read_planes(source), read_planes(simplified)
    grainy, plain = (read_planes(decode(stream, grain=grain)) for grain in (True, False))
    return [
        (statistics(before[n] - after[n], after[0]), statistics(grainy[n] - plain[n], after[0]))
        for n in range(len(before))
    ]
