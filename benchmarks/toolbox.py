"""How accurate the flows, `binarize` and `segment` are: the figures of docs/toolbox.md."""

import av
import numpy as np
import tifffile
from PIL import Image

from benchmarks.measuring import corpus
from streamlev import Recipe, binarize, level, markers, pde
from streamlev.jobs.analysis.binarize import suggest_sigma
from streamlev.jobs.analysis.options import BinarizeOptions, SegmentOptions
from streamlev.jobs.analysis.regions import find_regions
from streamlev.media.stack import open_labelled
from tests.support.command import ROOT
from tests.support.pages import f_measure, ink_by_peers, make_page
from tests.support.toolbox_cases import matched

PAGES = {
    "22 px type, noise 2": {},
    "14 px type, noise 2": {"font_size": 14},
    "60 px type, noise 2": {"font_size": 60},
    "120 px type, noise 2": {"font_size": 120},
    "22 px type, noise 5": {"noise": 5},
    "22 px type, noise 10": {"noise": 10},
}
SEEDS = range(100, 110)


def table(header, rows):
    for row in [header, ["---"] * len(header), *rows]:
        print("|", " | ".join(row), "|")
    print()


def cone_error(ndim, scale):
    half = scale + 10
    r = np.linalg.norm(np.indices((2 * half + 1,) * ndim) - half, axis=0)
    return np.abs(pde.dilate(-r, scale) + np.maximum(r - scale, 0)).max()


def leveling_row(name, image):
    f = image.astype(np.float64)
    marker = markers.gaussian(f, 2)
    u = pde.level(f, marker)
    apart = np.abs(u - level(f, marker))
    return [
        name,
        f"{np.abs(u - level(f, u)).max():.0e}",
        f"{apart.mean():.2f}",
        f"{apart.max():.1f}",
    ]


def page_row(name, settings):
    scores = []
    for seed in SEEDS:
        page, truth = make_page(seed, **settings)
        ours = ~binarize(page, suggest_sigma(page), BinarizeOptions().iterations)
        scores.append([f_measure(ink, truth) for ink in (ours, *ink_by_peers(page).values())])
    return [name, *(f"{score:.3f}" for score in np.mean(scores, axis=0))]


def segment_row(name, labels=None):
    image = open_labelled(corpus() / name).read()
    regions, settings = find_regions(image, Recipe(), SegmentOptions(), (1,) * image.ndim)
    found = ""
    if labels:
        truth = tifffile.imread(corpus() / labels)
        found = f"{matched(regions, truth)} of {len(np.unique(truth)) - 1}"
    return [name, f"{settings['sigma']:g}", str(regions.max()), found]


def main():
    scales = (2, 5, 10, 20)
    table(
        ["cone", *(f"scale {scale}" for scale in scales)],
        [[f"{ndim}D", *(f"{cone_error(ndim, s):.2f}" for s in scales)] for ndim in (2, 3)],
    )
    with av.open(ROOT / "sample_data/street.mp4") as video:
        frame = next(video.decode(video=0)).to_ndarray(format="gray")
    images = {
        "street.mp4, first frame": frame,
        "page.png": np.asarray(Image.open(ROOT / "sample_data/page.png")),
        "cells.tif, 3D, 16-bit": tifffile.imread(ROOT / "sample_data/cells.tif"),
    }
    table(
        ["reference", "most from a true leveling", "mean from `level`", "most from `level`"],
        [leveling_row(*item) for item in images.items()],
    )
    table(
        ["page", "`binarize`", "Otsu", "Niblack", "Sauvola"],
        [page_row(*item) for item in PAGES.items()],
    )
    table(
        ["image", "sigma", "regions", "objects found"],
        [
            segment_row("pictures/coins.png"),
            segment_row("pictures/nuclei_with_background.tif"),
            segment_row("truth/cells3d_image.tif", "truth/cells3d_labels.tif"),
            segment_row("truth/plant_nuclei_image.tif", "truth/plant_nuclei_labels.tif"),
        ],
    )


if __name__ == "__main__":
    main()
