"""Draw the samples that the docs and tests use: `python sample_data/make.py`."""

from collections.abc import Iterator
from pathlib import Path

import av
import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

HERE = Path(__file__).parent

WIDTH, HEIGHT, FRAMES, FPS = 384, 216, 72, 24
FINE = 4  # The street is drawn this much larger, so that things move by fractions of a pixel.
PAN = 3  # Fine pixels a frame.
KERB = 660
SAMPLE_RATE = 24000

SHOPS = ("BAKERY", "BOOKS", "CINEMA", "CAFE 21", "FLOWERS", "RADIO", "HOTEL")
WALLS = ((150, 84, 66), (186, 164, 124), (92, 112, 130), (168, 122, 92), (112, 126, 104))
PAGE = """\
A leveling simplifies a picture and never moves an edge.
Wherever two neighbours of the output differ, the source
has an edge there, in the same direction and at least as
strong. Small detail goes; the contours that remain are
as sharp as they were.

This page is lit from one corner and has a shadow across
it, so no single threshold parts the ink from the paper.
The quick brown fox jumps over the lazy dog. 0123456789"""


def draw_house(pen: ImageDraw.ImageDraw, left: int, number: int, rng: np.random.Generator) -> None:
    top, right = int(rng.integers(90, 260)), left + 290
    wall = WALLS[number % len(WALLS)]
    shade = tuple(int(0.7 * level) for level in wall)
    pen.rectangle((left, top, right, KERB - 40), wall, shade, 4)
    pen.rectangle((left - 6, top - 18, right + 6, top), shade)
    for y in range(top + 30, 400, 100):
        for x in range(left + 30, right - 50, 86):
            glass = (246, 208, 128) if rng.random() < 0.4 else (44, 56, 76)
            pen.rectangle((x, y, x + 56, y + 68), glass, (214, 208, 196), 5)
            pen.line((x + 28, y, x + 28, y + 68), (214, 208, 196), 3)
    pen.rectangle((left + 16, 468, right - 16, 522), (36, 44, 52))
    font = ImageFont.load_default(44)
    pen.text((left + 145, 496), SHOPS[number], (240, 226, 190), font, "mm", stroke_width=1)
    pen.rectangle((left + 24, 534, left + 184, 600), (226, 186, 116), shade, 6)
    pen.rectangle((left + 206, 534, left + 262, KERB - 40), (62, 44, 38), shade, 5)


def draw_street(rng: np.random.Generator) -> Image.Image:
    height, width = HEIGHT * FINE, WIDTH * FINE + PAN * FRAMES
    dusk = np.linspace((66, 98, 156), (330, 230, 150), height)[:, None]
    clouds = 500 * ndimage.gaussian_filter(rng.normal(size=(height, width)), (12, 50))
    street = Image.fromarray((dusk + clouds[..., None]).clip(0, 255).astype(np.uint8))
    pen = ImageDraw.Draw(street)
    for number, left in enumerate(range(-60, width, 300)):
        draw_house(pen, left, number, rng)
    pen.rectangle((0, KERB - 40, width, KERB), (138, 134, 128))
    pen.rectangle((0, KERB, width, height), (70, 72, 78))
    for x in range(0, width, 220):
        pen.rectangle((x, 756, x + 110, 766), (206, 204, 190))
    for x in range(236, width, 600):
        pen.line((x, 380, x, KERB - 10), (28, 30, 34), 10)
        pen.ellipse((x - 22, 346, x + 22, 390), (255, 238, 186))
    wear = 40 * ndimage.gaussian_filter(rng.normal(size=(height, width)), 4)
    wear[:260] = 0
    return Image.fromarray((np.asarray(street) + wear[..., None]).clip(0, 255).astype(np.uint8))


def draw_car(pen: ImageDraw.ImageDraw, x: int, y: int, paint: tuple[int, int, int]) -> None:
    pen.rounded_rectangle((x + 60, y - 112, x + 240, y - 40), 34, (150, 178, 196), paint, 10)
    pen.line((x + 150, y - 108, x + 150, y - 60), paint, 10)
    pen.rounded_rectangle((x, y - 66, x + 310, y - 6), 22, paint)
    for axle in (x + 66, x + 244):
        pen.ellipse((axle - 29, y - 34, axle + 29, y + 24), (170, 170, 174), (20, 20, 22), 15)


def street_frames(rng: np.random.Generator) -> Iterator[NDArray[np.uint8]]:
    street = draw_street(rng)
    for number in range(FRAMES):
        view = street.crop((PAN * number, 0, PAN * number + WIDTH * FINE, HEIGHT * FINE))
        pen = ImageDraw.Draw(view)
        draw_car(pen, 1300 - 14 * number, 716, (212, 176, 58))
        draw_car(pen, 60 + 9 * number, 822, (178, 44, 48))
        clean = np.asarray(view.reduce(FINE))
        noise = rng.normal(0, 4.5, (HEIGHT, WIDTH, 1)) + rng.normal(0, 2, clean.shape)
        yield (clean + noise).round().clip(0, 255).astype(np.uint8)


def make_street(path: Path) -> None:
    """A pan along a street at dusk, with sensor noise and the hum of traffic."""
    rng = np.random.default_rng(1)
    with av.open(path, "w") as file:
        video = file.add_stream("libx264", FPS, {"crf": "13", "tune": "grain", "threads": "1"})
        video.width, video.height = WIDTH, HEIGHT
        audio = file.add_stream("aac", SAMPLE_RATE, layout="mono", bit_rate=24000)
        for picture in street_frames(rng):
            file.mux(video.encode(av.VideoFrame.from_ndarray(picture, "rgb24")))
        file.mux(video.encode())
        hum = 0.3 * ndimage.gaussian_filter1d(rng.normal(size=SAMPLE_RATE * FRAMES // FPS), 12)
        sound = av.AudioFrame.from_ndarray(hum[None].astype(np.float32), "fltp", "mono")
        sound.sample_rate, sound.pts = SAMPLE_RATE, 0
        file.mux([*audio.encode(sound), *audio.encode()])


def make_cells(path: Path) -> None:
    """Speckled nuclei, blurred and counted in photons, on voxels of 1 × 0.4 × 0.4 µm."""
    rng = np.random.default_rng(2)
    shape, spacing = (24, 128, 128), np.array([1.0, 0.4, 0.4])
    places = np.moveaxis(np.indices(shape), 0, -1) * spacing
    centres: list[NDArray[np.float64]] = []
    while len(centres) < 14:
        centre = rng.uniform((9, 5, 5), (15, 46, 46))
        if all(np.linalg.norm(centre - other) > 10.5 for other in centres):
            centres.append(centre)
    light = np.zeros(shape)
    for centre in centres:
        inside = np.linalg.norm((places - centre) / rng.uniform(3.8, 5.2, 3), axis=-1) < 1
        light[inside] = rng.uniform(40, 80)
    light *= 1 + ndimage.gaussian_filter(rng.normal(size=shape), 0.6 / spacing)
    photons = rng.poisson(8 + ndimage.gaussian_filter(light, (0.7, 0.8, 0.8)).clip(0))
    counts = 100 + 12 * photons + rng.normal(0, 10, shape)
    tifffile.imwrite(
        path,
        counts.round().astype(np.uint16),
        imagej=True,
        resolution=(1 / spacing[2], 1 / spacing[1]),
        metadata={"axes": "ZYX", "spacing": spacing[0], "unit": "um"},
    )


def make_page(path: Path) -> None:
    """Text lit from one corner, with a soft shadow across it."""
    page = Image.new("L", (640, 320), 235)
    ImageDraw.Draw(page).text((28, 24), PAGE, 60, ImageFont.load_default(22), spacing=9)
    y, x = np.indices((page.height, page.width)) / page.width
    light = (1 - 0.62 * np.hypot(x, y)) * (1 - 0.35 * np.exp(-(((x + y - 0.75) / 0.1) ** 2)))
    seen = ndimage.gaussian_filter(np.asarray(page) * light, 0.5)
    seen += np.random.default_rng(3).normal(0, 2, seen.shape)
    Image.fromarray(seen.round().clip(0, 255).astype(np.uint8)).save(path, optimize=True)


if __name__ == "__main__":
    make_street(HERE / "street.mp4")
    make_cells(HERE / "cells.tif")
    make_page(HERE / "page.png")
