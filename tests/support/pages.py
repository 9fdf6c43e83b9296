"""Generated pages of text under uneven light, with the truth known."""

import string

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage.filters import threshold_niblack, threshold_otsu, threshold_sauvola


def make_page(seed, *, font_size=22, noise=2, darkest=0.3, shape=(240, 480)):
    """A uint8 page, and True where it has ink."""
    rng = np.random.default_rng(seed)
    lines = ["".join(rng.choice(list(string.ascii_letters + " " * 10), 80)) for _ in range(30)]
    text = Image.new("L", (shape[1] - 80, shape[0] - 60))
    font = ImageFont.load_default(font_size)
    ImageDraw.Draw(text).text((0, 0), "\n".join(lines), 255, font, spacing=font_size // 2)
    cover = np.pad(np.asarray(text) / 255, [(30, 30), (40, 40)])
    y, x = np.indices(shape) / shape[1]
    lamp_y, lamp_x, shadow = rng.uniform((0, 0, 0.4), (0.2, 0.3, 1))
    away = np.hypot(y - lamp_y, x - lamp_x)
    light = 1 - (1 - darkest) * away / away.max()
    light *= 1 - 0.3 * np.exp(-(((x + y - shadow) / 0.1) ** 2))
    seen = ndimage.gaussian_filter((235 - 180 * cover) * light, 0.5) + rng.normal(0, noise, shape)
    return seen.round().clip(0, 255).astype(np.uint8), cover > 0.5


def f_measure(ink, truth):
    return 2 * (ink & truth).sum() / (ink.sum() + truth.sum())


def ink_by_peers(page):
    return {
        "Otsu": page <= threshold_otsu(page),
        "Niblack": page <= threshold_niblack(page, window_size=25, k=0.2),
        "Sauvola": page <= threshold_sauvola(page, window_size=25, k=0.2),
    }
