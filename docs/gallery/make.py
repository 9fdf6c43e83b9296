"""Write docs/gallery.md and its pictures from the sample data: `python docs/gallery/make.py`.

Each section is a function. Its docstring is the text, and its body is both run and shown.
"""

import inspect
import os
import textwrap
from pathlib import Path

import av
import numpy as np
import tifffile
from PIL import Image

import streamlev
from streamlev import level, markers, pde, toolbox
from streamlev.report.preview import contact_sheet, outlined, picture, value_range

HERE = Path(__file__).resolve().parent
ZOOM, COLUMNS = 2, 3
INTRODUCTION = """\
# Gallery

Every operator of the [toolbox](toolbox.md) and every [marker](markers.md), on the sample data.
`python docs/gallery/make.py` writes this page and its pictures.

```python
import av
import numpy as np
import tifffile
from PIL import Image

import streamlev
from streamlev import level, markers, pde, toolbox

"""


def samples():
    with av.open("sample_data/street.mp4") as video:
        frames = [frame.to_ndarray(format="gray") for frame in video.decode(video=0)]
    clip = np.stack(frames[20:29])[:, 96:214, 40:190].copy()
    f = clip[4]
    blur = markers.gaussian(f, 4)
    cells = tifffile.imread("sample_data/cells.tif")
    page = np.asarray(Image.open("sample_data/page.png"))[190:310, 190:340]
    return {"clip": clip, "f": f, "blur": blur, "cells": cells, "page": page}


def levelings(f, blur):
    """Levelings

    The marker says what is to go, and the leveling puts the edges of the rest back. A slope, or
    the viscous operators, leave more of the marker's smoothness.
    """
    return {
        "reference": f,
        "marker": blur,
        "flat leveling": level(f, blur),
        "slope 2": level(f, blur, slope=2),
        "viscous, radius 2": toolbox.viscous_leveling(f, blur, 2),
        "two markers": toolbox.two_marker_leveling(
            f, markers.lowered(blur, 25), markers.raised(blur, 25)
        ),
    }


def halves(f, blur):
    """The halves of a leveling

    A lower leveling only raises the marker, and an upper one only lowers it. The reconstructions
    stay on one side of the reference.
    """
    return {
        "lower leveling": toolbox.lower_leveling(f, blur),
        "opening by reconstruction": toolbox.opening_by_reconstruction(f, markers.opening(f, 6)),
        "reference": f,
        "upper leveling": toolbox.upper_leveling(f, blur),
        "closing by reconstruction": toolbox.closing_by_reconstruction(f, markers.closing(f, 6)),
        "marker of the halves": blur,
    }


def families(f):
    """Families of levelings

    Here the family is two levelings: toward a blur along the rows, and along the columns.
    """
    family = [level(f, markers.gaussian(f, sigma)) for sigma in [(0, 8), (8, 0)]]
    return {
        "supremum": toolbox.supremum(family),
        "infimum": toolbox.infimum(family),
        "centre": toolbox.centre(f, family),
    }


def local_markers(f, clip):
    """Markers with a finite reach

    These are the markers themselves, before any leveling.
    """
    return {
        "gaussian": markers.gaussian(f, 2),
        "median": markers.median(f, 2),
        "opening": markers.opening(f, 3),
        "closing": markers.closing(f, 3),
        "lowered": markers.lowered(f, 50),
        "raised": markers.raised(f, 50),
        "alternating, box": markers.alternating(f, 3),
        "alternating, disk": markers.alternating(f, 3, element="disk"),
        "alternating, lines": markers.alternating(f, 8, element="lines"),
        "temporal": markers.temporal(clip)[4],
        "motion": markers.motion(clip)[4],
        "denoised": markers.denoised(f),
    }


def attributes(f):
    """Area, volume and dynamics

    Area removes what is small, dynamics what is faint, and volume what is both.
    """
    return {
        "area opening": toolbox.area_opening(f, 150),
        "area closing": toolbox.area_closing(f, 150),
        "area marker": markers.area(f, 150),
        "volume opening": toolbox.volume_opening(f, 3000),
        "volume closing": toolbox.volume_closing(f, 3000),
        "volume marker": markers.volume(f, 3000),
        "leveled by dynamics 90": level(f, markers.dynamics(f, 90)),
        "extended maxima": toolbox.extended_maxima(f, 60),
        "extended minima": toolbox.extended_minima(f, 40),
    }


def scale_spaces(f, blur):
    """Scale spaces

    One to a row: a cascade of markers, growing slopes, ever more viscous operators, the flow
    stopped in time, and the pyramid of filters by reconstruction.
    """
    sigmas, slopes, radii, times = (1, 3, 9), (0, 2, 6), (1, 2, 4), (1, 3, 10)
    rows = {
        "sigma": (sigmas, streamlev.scale_space(f, [markers.gaussian(f, s) for s in sigmas])),
        "slope": (slopes, toolbox.slope_scale_space(f, blur, slopes)),
        "viscous, radius": (radii, toolbox.viscous_scale_space(f, blur, radii)),
        "time": (times, pde.scale_space(f, blur, times)),
        "pyramid, radius": (radii, toolbox.pyramid(f, radii)),
    }
    return {f"{name} {n}": g for name, row in rows.items() for n, g in zip(*row, strict=True)}


def flows(f, blur):
    """Flows

    Squares grow round corners, and the scale need not be whole. The sphere and the segment also
    lift the picture, which shows once its grey levels are scaled down.
    """
    return {
        "dilation by a disk": pde.dilate(f, 2.5),
        "erosion by a disk": pde.erode(f, 2.5),
        "leveling, at rest": pde.level(f, blur),
        "dilation by a sphere": 16 * pde.dilate(f / 16, 2.5, element="sphere"),
        "dilation by a segment": 16 * pde.dilate(f / 16, 2.5, element="segment"),
        "reference": f,
    }


def zones(cells):
    """Zones and segmentation

    The middle slice of a volume. All but the grains were found in 3D, on its leveling.
    """
    g = level(cells, markers.gaussian(cells, (1.6, 4, 4)))
    return {
        "quasi-flat zones": streamlev.flat_zones(g, slope=45)[12],
        "zones by jumps": toolbox.jump_zones(g, 200)[12],
        "grains, across gaps": toolbox.grains(cells[12] > 600, 2),
        "watershed from large zones": toolbox.segment_by_zones(g, 64, slope=10)[12],
        "watershed after a toggle": toolbox.segment_by_toggle(g, 0.1, 3, 150, min_size=64)[12],
    }


def toggles(page):
    """The toggle

    Each sample goes to the nearer of its scaled dilation and erosion. `binarize` keeps only which
    of the two that was, so the shadow does not matter.
    """
    return {
        "reference": page,
        "scaled dilation": toolbox.scaled_dilation(page, 0.1, 5),
        "scaled erosion": toolbox.scaled_erosion(page, 0.1, 5),
        "toggle": streamlev.toggle(page, 1, 2),
        "toggle, 8 iterations": streamlev.toggle(page, 1, 8),
        "binarize": streamlev.binarize(page, 0.06, 10),
    }


SECTIONS = [
    levelings,
    halves,
    families,
    local_markers,
    attributes,
    scale_spaces,
    flows,
    zones,
    toggles,
]


def body(function):
    """A function's statements as a script."""
    source = inspect.getsource(function).partition("\n")[2].rpartition('"""\n')[2]
    return textwrap.dedent(source).replace("return ", "pictures = ")


def page():
    parts = [f"{INTRODUCTION}{body(samples).rpartition('pictures = ')[0]}```\n"]
    for section in SECTIONS:
        title, _, text = inspect.getdoc(section).partition("\n\n")
        image = f"![{title}](gallery/{section.__name__}.webp)"
        parts.append(f"## {title}\n\n{text}\n\n{image}\n\n```python\n{body(section)}```\n")
    return "\n".join(parts)


def drawn(array, under_labels):
    size = ZOOM * array.shape[1], ZOOM * array.shape[0]
    if array.dtype == np.int32:
        return outlined(picture(under_labels, value_range(under_labels), size), array)
    return picture(array, (0, 1 if array.dtype == bool else 255), size)


def main():
    os.chdir(HERE.parent.parent)
    data = samples()
    for section in SECTIONS:
        arrays = section(**{name: data[name] for name in inspect.signature(section).parameters})
        tiles = [(caption, drawn(array, data["cells"][12])) for caption, array in arrays.items()]
        sheet = contact_sheet(tiles, COLUMNS)
        sheet.save(HERE / f"{section.__name__}.webp", lossless=True, quality=100)
    (HERE.parent / "gallery.md").write_text(page(), encoding="utf-8")


if __name__ == "__main__":
    main()
