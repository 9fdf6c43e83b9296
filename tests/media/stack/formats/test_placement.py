"""Where the voxels of NIfTI and NRRD files lie in the world, before and after a job."""

import itertools

import nibabel
import numpy as np
import pytest
import SimpleITK

from streamlev.errors import InputError
from streamlev.media.stack import open_labelled, write_stack

VOLUME = np.arange(120, dtype="uint8").reshape(4, 5, 6)
QFORM = np.array([[0, -2, 0, 5], [0.6, 0, -2.4, -7], [0.8, 0, 1.8, 9], [0, 0, 0, 1]])
SFORM = np.array([[0, 1, 0, 10], [1, 0, 0, 20], [0, 0, 1, 30], [0, 0, 0, 1]]) @ QFORM


def write_nifti(path, sform_code, qform_code):
    image = nibabel.Nifti1Image(VOLUME.T, None)
    image.header.set_xyzt_units("mm")
    image.set_sform(SFORM, sform_code)
    image.set_qform(QFORM, qform_code)
    image.to_filename(path)
    return path


def write_nrrd(path, fields):
    header = f"NRRD0005\ntype: uchar\ndimension: 3\nsizes: 6 5 4\nencoding: raw\n{fields}\n\n"
    path.write_bytes(header.encode() + VOLUME.tobytes())
    return path


def places(array, affine):
    """Where each voxel lies, in the order of their values."""
    indices = np.unravel_index(np.argsort(array, axis=None), array.shape)
    return nibabel.affines.apply_affine(affine, np.transpose(indices))


def itk_places(path):
    image = SimpleITK.ReadImage(path)
    steps = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
    affine = nibabel.affines.from_matvec(steps, image.GetOrigin())
    return places(SimpleITK.GetArrayFromImage(image).T, affine)


@pytest.mark.parametrize("axes", list(map("".join, itertools.permutations("XYZ"))))
def test_renaming_the_axes_moves_no_voxel(tmp_path, axes):
    stack = open_labelled(write_nifti(tmp_path / "in.nii", 4, 1), axes=axes)
    write_stack(stack, tmp_path / "out.nii")
    image = nibabel.load(tmp_path / "out.nii")
    for form, before in [(image.get_sform(), SFORM), (image.get_qform(), QFORM)]:
        np.testing.assert_allclose(
            places(image.dataobj[...], form), places(VOLUME.T, before), 0, 1e-4
        )
    write_stack(stack, tmp_path / "out.nrrd")
    expected = places(VOLUME.T, SFORM) * (-1, -1, 1)
    np.testing.assert_allclose(itk_places(tmp_path / "out.nrrd"), expected, 0, 1e-4)


@pytest.mark.parametrize("codes", [(4, 1), (2, 0), (0, 1), (3, 3), (0, 0)])
@pytest.mark.parametrize(("spacing", "scale"), [("6,2,1mm", 1), ("6000,2000,1000um", 1000)])
def test_a_new_spacing_keeps_the_space_of_each_form(tmp_path, codes, spacing, scale):
    stack = open_labelled(write_nifti(tmp_path / "in.nii", *codes), spacing=spacing)
    write_stack(stack, tmp_path / "out.nii")
    header = nibabel.load(tmp_path / "out.nii").header
    assert (header["sform_code"], header["qform_code"]) == codes
    assert header.get_zooms() == pytest.approx(np.multiply((1, 2, 6), scale))
    forms = header.get_sform(), header.get_qform()
    for code, form, before in zip(codes, forms, (SFORM, QFORM), strict=True):
        if code:
            np.testing.assert_allclose(form[:3] / scale, before[:3] * (1, 1, 2, 1), 0, 1e-4)


@pytest.mark.parametrize("suffix", [".nii", ".nrrd"])
@pytest.mark.parametrize(
    "fields",
    [
        "spacings: 1 2 -3\nkinds: domain domain domain",
        "spacings: -1 -2 3",
        "spacings: -1 2 -3\naxis mins: 5 6 7\ncenters: node cell cell",
    ],
)
def test_nrrd_spacings_are_read_as_itk_reads_them(tmp_path, fields, suffix):
    source = write_nrrd(tmp_path / "in.nrrd", fields)
    write_stack(open_labelled(source), tmp_path / f"out{suffix}")
    np.testing.assert_allclose(itk_places(tmp_path / f"out{suffix}"), itk_places(source))


def test_each_axis_of_a_nrrd_space_has_its_own_unit(tmp_path):
    fields = (
        "space dimension: 3\nspace directions: (0,0,0.5) (300,0,0.4) (0,100,0)\n"
        'space origin: (1000,2000,3)\nspace units: "nm" "nm" "um"'
    )
    stack = open_labelled(write_nrrd(tmp_path / "in.nrrd", fields))
    assert stack.spacing == {"X": 0.5, "Y": 0.5, "Z": 0.1}
    assert set(stack.units.values()) == {"micrometer"}
    write_stack(stack, tmp_path / "out.nii")
    assert nibabel.load(tmp_path / "out.nii").affine[:3, 3].tolist() == [-1, -2, 3]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("6 5 4", "6 5 " + "9" * 5000),
        ("6 5 4", "1000000000000 " * 3),
        ("6 5 4", "6 nan 4"),
        ("6 5 4", "1 " * 40),
        ("dimension: 3\nsizes", "dimension: 2\nsizes"),
        ("type: uchar\n", ""),
        ("(1,0,0)", "(inf,0,0)"),
        ("(1,0,0)", "(1e300,0,0)"),
        ("(1,0,0) ", ""),
        ("raw", "raw\nbyte skip: " + "9" * 5000),
        ("raw", "text\nline skip: " + "9" * 12),
    ],
    ids=lambda text: text[:20],
)
def test_an_absurd_nrrd_header_is_refused(tmp_path, old, new):
    path = write_nrrd(tmp_path / "in.nrrd", "space: LPS\nspace directions: (1,0,0) (0,1,0) (0,0,1)")
    path.write_bytes(path.read_bytes().replace(old.encode(), new.encode()))
    with pytest.raises(InputError, match=r"in\.nrrd"):
        open_labelled(path)


@pytest.mark.parametrize("step", ["1e308", "1e-320"])
def test_a_spacing_that_nifti_cannot_hold_is_refused(tmp_path, step):
    stack = open_labelled(write_nrrd(tmp_path / "in.nrrd", f"spacings: 1 {step} 1"))
    with pytest.raises(InputError, match="NIfTI cannot hold the spacing"):
        write_stack(stack, tmp_path / "out.nii")
