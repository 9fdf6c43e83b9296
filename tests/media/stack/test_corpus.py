"""Every real stack goes to OME-Zarr and to TIFF, and another reader finds it right."""

import mrcfile
import numpy as np
import pytest
import tifffile
import zarr

from streamlev import Recipe, level, markers, simplify_stack
from tests.support.jobs import verify_stack
from tests.support.stack_readers import USES_MRCFILE, assert_calibrated, assert_same, contents, read


def first_of_set(folder):
    return tifffile.imread(min(folder.iterdir()))


def slices(folder):
    return np.stack([tifffile.imread(path) for path in sorted(folder.iterdir())])


def level_at(path):
    return lambda store: zarr.open_array(store / path, mode="r")[...].squeeze()


DNA = (0.4994126016284111, 1 / 1.953591, 1 / 1.953591)
PLATE = (3, 0.08519643016734027, 0.08519643016734027)
FIJI_CHANNELS = ["lynEGFP", "NLStdTomato", "lynEGFP"]

# The reader, the axes longer than 1, their spacing and its unit, and the channels' names.
CASES = {
    "EMD-3001.map": (mrcfile.read, "ZYX", (0.3925, 0.44825, 0.45875), "angstrom", []),
    "dna_hyperstack_zc.tif": (tifffile.imread, "ZCYX", DNA, "micrometer", []),
    "earthlab_lzw.tif": (tifffile.imread, "YX", (), None, []),
    "em_slices": (slices, "ZYX", (), None, []),
    "fiji_5d_v05.ome.zarr": (level_at("0"), "TCZYX", (), None, FIJI_CHANNELS),
    "mitosis_2d_v05.ome.zarr": (level_at("s0"), "YX", (), None, []),
    "mitotic_plate_3d.ome.zarr": (level_at("0/0"), "ZYX", PLATE, "micrometer", ["Channel 0"]),
    "mri_head_anisotropic.tif": (tifffile.imread, "ZYX", (7, 0.5, 0.5), "millimeter", []),
    "prairie_multifile_ome": (first_of_set, "TCYX", (4.05296,) * 2, "micrometer", ["Ch1", "Ch2"]),
    "stent_ct.tif": (tifffile.imread, "ZYX", (), None, []),
}


def test_every_item_is_a_case(corpus):
    assert {path.name for path in (corpus / "stacks").iterdir()} == CASES.keys()


@pytest.mark.parametrize("name", CASES)
@USES_MRCFILE
def test_to_ome_zarr_and_tiff(corpus, tmp_path, name):
    read_source, axes, spacing, unit, channels = CASES[name]
    source = corpus / "stacks" / name
    samples = read_source(source)
    space = [axis for axis, letter in enumerate(axes) if letter in "ZYX"]
    sigma = [1.5 / (size / min(spacing)) for size in spacing] or 1.5
    expected = level(samples, markers.gaussian(samples, sigma, axes=space), axes=space)
    for target in (tmp_path / "out.ome.zarr", tmp_path / "out.tif"):
        simplify_stack(source, target, Recipe(sigma=1.5))
        image = read(target)
        assert_same(image.ordered(axes), expected)
        assert_calibrated(image, dict(zip((axes[a] for a in space), spacing, strict=False)), unit)
        assert image.channels == channels
        assert verify_stack(source, target).passed
    assert image.axes == axes
    for carried in ("labels/blobs", "OME"):
        assert contents(tmp_path / "out.ome.zarr" / carried) == contents(source / carried)
