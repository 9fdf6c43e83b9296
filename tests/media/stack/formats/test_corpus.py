"""Real files go to OME-Zarr, and two readers that share no code must agree with the result."""

from xml.etree import ElementTree

import czifile
import h5py
import liffile
import nd2
import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
import readlif.reader
import SimpleITK
import tifffile
from pylibCZIrw import czi

from tests.support.formats import convert
from tests.support.stack_readers import assert_calibrated, read_ome_zarr


@pytest.fixture
def folder(corpus):
    return corpus / "formats"


@pytest.fixture
def as_zarr(tmp_path):
    def run(source, **options):
        convert(source, tmp_path / "out.ome.zarr", **options)
        return read_ome_zarr(tmp_path / "out.ome.zarr")

    return run


def assert_agrees(image, axes, samples, steps, unit):
    """`steps` are along X, Y and Z."""
    assert np.array_equal(image.ordered(axes), samples)
    spacing = {a: step for a, step in zip("XYZ", steps, strict=False) if a in axes}
    assert_calibrated(image, spacing, unit)


def from_itk(source):
    image = SimpleITK.ReadImage(source)
    return SimpleITK.GetArrayFromImage(image), image.GetSpacing()


@pytest.mark.parametrize(("name", "axes"), [("CT_pitch.nii.gz", "ZYX"), ("functional.nii", "TZYX")])
def test_nifti(folder, tmp_path, as_zarr, name, axes):
    image, own = as_zarr(folder / name), nibabel.load(folder / name)
    assert_agrees(image, axes, own.dataobj.get_unscaled().T, own.header.get_zooms(), "millimeter")
    real, steps = from_itk(folder / name)
    np.testing.assert_allclose(image.samples * own.dataobj.slope + own.dataobj.inter, real, 1e-6)
    assert_calibrated(image, dict(zip("XYZ", steps, strict=False)), "millimeter")
    for number, source in enumerate([folder / name, tmp_path / "out.ome.zarr"]):
        convert(source, tmp_path / f"{number}.nii.gz")
        back = nibabel.load(tmp_path / f"{number}.nii.gz")
        np.testing.assert_allclose(back.affine, own.affine, atol=1e-5)
        assert np.array_equal(back.get_fdata(), own.get_fdata())


def test_nrrd(folder, tmp_path, as_zarr):
    path = folder / "breast1_image.nrrd"
    image, (samples, header) = as_zarr(path), nrrd.read(str(path), index_order="C")
    assert_agrees(image, "ZYX", samples, np.diag(header["space directions"]), "millimeter")
    assert_agrees(image, "ZYX", *from_itk(path), "millimeter")
    for number, source in enumerate([path, tmp_path / "out.ome.zarr"]):
        convert(source, tmp_path / f"{number}.nrrd")
        back = nrrd.read_header(str(tmp_path / f"{number}.nrrd"))
        for field in ("space", "space directions", "space origin"):
            np.testing.assert_equal(back[field], header[field])


def test_dicom(folder, as_zarr):
    path = folder / "ge_tilt"
    slices = sorted(map(pydicom.dcmread, path.iterdir()), key=lambda s: s.ImagePositionPatient[2])
    image, samples = as_zarr(path), [dataset.pixel_array for dataset in slices]
    assert_agrees(image, "ZYX", samples, map(float, slices[0].PixelSpacing), "millimeter")
    names = SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames(str(path))
    assert_agrees(image, "ZYX", *from_itk(names), "millimeter")


def test_bigdataviewer(corpus, folder, as_zarr):
    path = folder / "multi-resolution-mri-stack.h5"
    steps = ElementTree.parse(path.with_suffix(".xml")).findtext(".//voxelSize/size").split()
    image = as_zarr(path)
    with h5py.File(path) as file:
        samples = file["t00000/s00/0/cells"][...]
    assert_agrees(image, "ZYX", samples, map(float, steps), "micrometer")
    # The corpus has the same volume as a TIFF, which is read without HDF5.
    assert np.array_equal(
        image.samples, tifffile.imread(corpus / "stacks/mri_head_anisotropic.tif")
    )


@pytest.mark.parametrize("scene", [0, 1])
def test_czi(folder, as_zarr, scene):
    path = folder / "xyz__multiple_images.czi"
    image = as_zarr(path, series=scene)
    with czi.open_czi(str(path)) as file:
        samples = [file.read(plane={"Z": z}, scene=scene)[..., 0] for z in range(2)]
    with czifile.CziFile(path) as file:
        metadata = ElementTree.fromstring(file.metadata())
        blocks = [np.squeeze(block.data()) for block in file.subblocks()]
    steps = [float(metadata.findtext(f".//Distance[@Id='{a}']/Value")) * 1e6 for a in "XYZ"]
    assert_agrees(image, "ZYX", samples, steps, "micrometer")
    assert np.array_equal(image.samples, blocks[2 * scene : 2 * scene + 2])


@pytest.mark.filterwarnings("ignore:invalid escape sequence")
def test_nd2(folder, as_zarr):
    # Imported here, under the filter above.
    import nd2reader

    path = folder / "example-zstack.nd2"
    image = as_zarr(path)
    with nd2.ND2File(path) as file:
        assert_agrees(image, "".join(file.sizes), file.asarray(), file.voxel_size(), "micrometer")
    with nd2reader.ND2Reader(str(path)) as file:
        samples = [file.get_frame_2D(z=z) for z in range(file.sizes["z"])]
        pixel, depths = file.metadata["pixel_microns"], file.metadata["z_coordinates"]
    assert_agrees(image, "ZYX", samples, (pixel, pixel), "micrometer")
    assert image.spacing["Z"] == pytest.approx(np.ptp(depths) / (len(depths) - 1), rel=0.01)


# readlif never closes its files.
@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize("series", range(3))
def test_lif(folder, as_zarr, series):
    path = folder / "xz-example.lif"
    image = as_zarr(path, series=series)
    with liffile.LifFile(path) as file:
        own = file.images[series]
        axes, samples = "".join(own.dims), own.asarray()
        steps = [np.diff(own.coords[a])[0] * 1e6 if a in axes else None for a in "XYZ"]
    assert_agrees(image, axes, samples, steps, "micrometer")
    other = readlif.reader.LifFile(path).get_image(series)
    sizes = dict(zip(axes, samples.shape, strict=True))
    outer = {"T": 4, "Y": 2}.get(axes[0])
    planes = [
        np.array(other.get_plane(c=c, requested_dims={outer: index} if outer else None))
        for index in range(samples.shape[0] if outer else 1)
        for c in range(sizes["C"])
    ]
    steps = [scale and 1 / scale for scale in other.scale[:3]]
    assert_agrees(image, axes, np.reshape(planes, samples.shape), steps, "micrometer")
