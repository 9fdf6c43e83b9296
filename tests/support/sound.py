"""A tone for each channel, flashes with beeps, and what FFmpeg's decoders make of them."""

from fractions import Fraction

import av
import numpy as np
import pytest

from tests.support.videos import ffmpeg, probe

RATE = 48_000
# An LFE channel is for bass, and lossy codecs keep nothing else of it.
_BASS = 60


def tones_for(layout):
    """The frequency that marks each channel of a layout such as `5.1` or `4 channels`."""
    names = [channel.name for channel in av.AudioLayout(layout).channels]
    return [_BASS if name == "LFE" else 300 + 200 * n for n, name in enumerate(names)]


def write_tones(path, codec, layouts, seconds=0.3):
    """A grey video with a sound track in each layout. The ffmpeg command would guess at labels."""
    with av.open(path, "w") as file:
        video = file.add_stream("libx264", 10, {"preset": "ultrafast"}, width=32, height=32)
        tracks = [file.add_stream(codec, RATE, layout=layout) for layout in layouts]
        for _ in range(round(seconds * 10)):
            grey = np.full((48, 32), 128, np.uint8)
            file.mux(video.encode(av.VideoFrame.from_ndarray(grey, "yuv420p")))
        file.mux(video.encode(None))
        times = np.arange(round(seconds * RATE))[:, None] / RATE
        for track, layout in zip(tracks, layouts, strict=True):
            samples = 0.3 * np.sin(2 * np.pi * times * tones_for(layout))
            frame = av.AudioFrame.from_ndarray(samples.reshape(1, -1), "dbl", layout)
            frame.rate, frame.time_base, frame.pts = RATE, Fraction(1, RATE), 0
            file.mux(track.encode(frame) + track.encode(None))
    return path


def tones_in(samples):
    """For each channel of 0.1 s of sound, the frequencies that can be heard in it."""
    levels = np.abs(np.fft.rfft(samples, axis=0)) * 2 / len(samples)
    return [[10 * int(n) for n in np.flatnonzero(channel > 0.03)] for channel in levels.T]


def channels_of(path):
    """For each track, the position of each channel (`NONE` if unlabelled) and the tones in it."""
    streams = [s for s in probe(path)["streams"] if s["codec_type"] == "audio"]
    # Older demuxers take FLV's note of the channel layout for a second track.
    streams = streams[:1] if path.suffix == ".flv" else streams
    raws = [path.with_suffix(f".{stream['index']}.raw") for stream in streams]
    outputs = [("-map", f"0:a:{n}", "-f", "f32le", raw) for n, raw in enumerate(raws)]
    ffmpeg("-xerror", "-i", path, *(word for output in outputs for word in output))
    tracks = []
    for stream, raw in zip(streams, raws, strict=True):
        layout = av.AudioLayout(stream.get("channel_layout", f"{stream['channels']} channels"))
        samples = np.fromfile(raw, np.float32).reshape(-1, stream["channels"])
        names = [channel.name for channel in layout.channels]
        tracks.append(list(zip(names, tones_in(samples[RATE // 10 : RATE // 5]), strict=True)))
    return tracks


def record(path, *arguments, seconds=2, flashes=(1,), sound=None, rate=RATE, channels=1, start=0):
    """A dark video that flashes and beeps together at each of `flashes`. Its clock is `start` on.

    `sound` is how long the sound lasts, if that is not as long as the picture.
    """
    during = "+".join(f"between(t,{time - 0.001},{time + 0.1})" for time in flashes)
    picture = f"color=black:s=32x32:r=25:d={seconds},drawbox=c=white:t=fill:enable='{during}'"
    beeps = "|".join([f"0.5*sin(5000*t)*({during})"] * channels)
    beeps = f"aevalsrc='{beeps}':s={rate}:n={rate // 50}:d={sound or seconds}"
    inputs = "-f", "lavfi", "-i", picture, "-f", "lavfi", "-i", beeps
    ffmpeg(*inputs, "-pix_fmt", "yuv420p", *arguments, "-output_ts_offset", start, path)
    return path


def join(path, *parts):
    path.write_bytes(b"".join(part.read_bytes() for part in parts))
    return path


def flashes_and_beeps(path, *, gapless=False):
    """When each flash and each beep begins, from the first frame.

    With `gapless`, the sound plays on from its first timestamp and ignores the rest.
    """
    light, sound = path.with_suffix(".light"), path.with_suffix(".sound")
    pictures = "-map", "0:V:0", "-fps_mode", "passthrough", "-vf", "scale=1:1,format=gray"
    sounds = "-map", "0:a:0", "-ac", 1, "-ar", 8000, "-f", "f32le"
    ffmpeg("-xerror", "-i", path, *pictures, "-f", "rawvideo", light, *sounds, sound)
    frames = probe(path, "-show_streams", "-show_frames")
    rates = {s["index"]: int(s.get("sample_rate", 0)) for s in frames["streams"]}
    shown, heard = [], []
    for frame in frames["frames"]:
        time = float(frame.get("best_effort_timestamp_time", "nan"))
        if frame["media_type"] == "video":
            shown.append(time if time == time else shown[-1] + 0.04)  # AVI's last have none.
        else:
            heard.append((time, frame["nb_samples"] / rates[frame["stream_index"]]))
    starts, lengths = np.transpose(heard)
    played = np.cumsum(lengths) - lengths
    loud = np.flatnonzero(np.abs(np.fromfile(sound, np.float32)) > 0.1) / 8000
    beeps = loud[np.diff(loud, prepend=-1) > 0.05]
    packets = np.zeros(len(beeps), int) if gapless else np.searchsorted(played, beeps, "right") - 1
    is_lit = np.fromfile(light, np.uint8) > 128
    flashes = np.array(shown)[np.diff(is_lit.astype(int), prepend=0) > 0]
    return list(flashes - shown[0]), list(beeps - played[packets] + starts[packets] - shown[0])


def assert_in_sync(path, times, *, gapless=False):
    """Flashes come at about these times, and each beep is within a frame of its flash."""
    flashes, beeps = flashes_and_beeps(path, gapless=gapless)
    assert flashes == pytest.approx(times, abs=0.045)
    assert beeps == pytest.approx(flashes, abs=0.04)
