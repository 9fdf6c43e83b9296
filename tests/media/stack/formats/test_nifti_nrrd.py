import gzip
import json
from dataclasses import replace

import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK
import tifffile

from streamlev import Recipe, simplify_stack
from streamlev.errors import InputError
from streamlev.media.stack import open_labelled, write_stack
from streamlev.media.stack.formats.medical.real_values import stored_like
from tests.support.formats import assert_reads, convert, samples
from tests.support.jobs import verify_stack
from tests.support.stack_readers import assert_same

VOLUME = samples((5, 6, 7), "int16")
# Turned about x, with the first axis flipped.
AFFINE = np.array([[-0.5, 0, 0, 10], [0, 0.6, -2.4, -20], [0, 0.8, 1.8, 30], [0, 0, 0, 1]])
TO_LPS = np.diag([-1, -1, 1, 1])


def write_nifti(path, array=VOLUME, kind=nibabel.Nifti1Image, scaling=None, endian="<"):
    image = kind(array.T, AFFINE, kind.header_class(endianness=endian), dtype=array.dtype)
    image.header.set_xyzt_units("mm", "sec")
    if scaling:
        image.header.set_slope_inter(*scaling)
    image.to_filename(path)
    return path


def itk_affine(path):
    image, affine = SimpleITK.ReadImage(path), np.eye(4)
    affine[:3, :3] = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
    affine[:3, 3] = image.GetOrigin()
    return TO_LPS @ affine


@pytest.mark.parametrize("name", ["in.nii", "in.nii.gz"])
@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("endian", "<>")
def test_nifti_is_read_and_written_in_its_own_kind(tmp_path, name, kind, endian):
    series = samples((2, 5, 6, 7), "int16")
    stack = assert_reads(write_nifti(tmp_path / name, series, kind, None, endian), series, "TZYX")
    assert stack.spacing == pytest.approx({"X": 0.5, "Y": 1, "Z": 3, "T": 1})
    assert write_stack(stack, tmp_path / f"out{name}") == []
    written = nibabel.load(tmp_path / f"out{name}")
    assert type(written) is kind
    assert np.array_equal(written.get_fdata().T, series)


def test_a_nifti_output_keeps_the_header_and_records_the_run(tmp_path):
    image = nibabel.load(write_nifti(tmp_path / "plain.nii"))
    image.set_qform(np.diag([0.5, 1, 3, 1]), "scanner")
    image.set_sform(AFFINE, "mni")
    image.header.set_intent("t test", (9,))
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"mine"))
    image.to_filename(tmp_path / "in.nii")
    stack = replace(open_labelled(tmp_path / "in.nii"), provenance={"recipe": "r"})
    write_stack(stack, tmp_path / "once.nii")
    assert (
        write_stack(
            replace(open_labelled(tmp_path / "once.nii"), provenance={"recipe": "s"}),
            tmp_path / "out.nii.gz",
        )
        == []
    )
    before, after = (nibabel.load(tmp_path / name).header for name in ("in.nii", "out.nii.gz"))
    assert before.binaryblock == after.binaryblock
    mine, ours = after.extensions
    assert mine.content == b"mine"
    assert json.loads(ours.content)["streamlev"]["recipe"] == "s"
    assert "NIfTI header" in write_stack(stack, tmp_path / "out.nrrd")[0]


@pytest.mark.parametrize(
    "chain", ["nii nrrd nii.gz", "nrrd nii nrrd", "ome.zarr nii", "ome.tif nrrd"]
)
def test_the_affine_survives_a_chain_of_formats(tmp_path, chain):
    path = write_nifti(tmp_path / "in.nii")
    for number, suffix in enumerate(chain.split()):
        write_stack(open_labelled(path), path := tmp_path / f"{number}.{suffix}")
    np.testing.assert_allclose(itk_affine(path), AFFINE, atol=1e-5)
    assert_same(SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(path)), VOLUME)


def test_a_stated_spacing_replaces_that_of_the_header(tmp_path):
    stack = open_labelled(write_nifti(tmp_path / "in.nii"), spacing="6,1,0.5mm")
    write_stack(stack, tmp_path / "out.nii")
    np.testing.assert_allclose(
        nibabel.load(tmp_path / "out.nii").affine, AFFINE * [1, 1, 2, 1], atol=1e-5
    )


@pytest.mark.parametrize("scaling", [(0.075, 3100.5), (1, -1024), (-2, 0), (1e-9, 5)])
def test_values_mean_the_same_in_every_output(tmp_path, scaling):
    stored = (VOLUME - 60) * np.int16(500)
    source = write_nifti(tmp_path / "in.nii", stored, scaling=scaling)
    real, stack = nibabel.load(source).get_fdata(), open_labelled(source)
    write_stack(stack, tmp_path / "out.nii")
    assert np.array_equal(nibabel.load(tmp_path / "out.nii").get_fdata(), real)
    assert "scaling, so it is applied" in write_stack(stack, tmp_path / "out.nrrd")[0]
    np.testing.assert_allclose(nrrd.read(str(tmp_path / "out.nrrd"))[0], real, rtol=1e-7)
    assert_same(stored_like(open_labelled(tmp_path / "out.nrrd"), stack).read(), stored)


@pytest.mark.parametrize("name", ["out.nii.gz", "out.nrrd"])
def test_a_leveling_of_scaled_values_verifies(tmp_path, name):
    source = write_nifti(tmp_path / "in.nii.gz", scaling=(0.075, 3100.5))
    simplify_stack(source, tmp_path / name, Recipe(sigma=1, max_error=9))
    assert verify_stack(source, tmp_path / name, max_error=9).passed
    assert not verify_stack(source, tmp_path / name, max_error=8).passed


@pytest.mark.parametrize("suffix", [".nii.gz", ".nrrd"])
@pytest.mark.parametrize(
    ("axes", "dtype"),
    [
        ("YX", "bool"),
        ("ZYX", "float16"),
        ("XYZ", "int64"),
        ("YXS", "uint8"),
        ("ZYXS", "uint16"),
        ("TYX", "float64"),
        ("TPZCYX", "int8"),
        ("CZX", "float32"),
    ],
)
def test_any_stack_comes_back_with_its_axes(tmp_path, suffix, axes, dtype):
    array = samples((2, 2, 2, 5, 4, 3)[-len(axes) :], dtype)
    spacing = {"X": "0.25um", "T": "2min"} if "T" in axes else {"X": "0.25um"}
    stack = open_labelled(array, axes=axes, spacing=spacing)
    write_stack(stack, tmp_path / f"out{suffix}")
    back = open_labelled(tmp_path / f"out{suffix}")
    assert np.array_equal(back.arranged(axes).read(), array)
    assert (back.spacing["X"], back.units["X"]) == (0.25, "micrometer")
    if "T" in axes:
        assert (back.spacing["T"], back.units["T"]) in [(2, "minute"), (120, "second")]


@pytest.mark.parametrize("suffix", [".nii", ".nrrd"])
def test_a_microscope_stack_opens_in_itk(tmp_path, suffix):
    described = {"axes": "ZYX", "spacing": 2, "unit": "um"}
    tifffile.imwrite(
        tmp_path / "in.tif", VOLUME.astype("u2"), imagej=True, resolution=(4, 2), metadata=described
    )
    convert(tmp_path / "in.tif", tmp_path / f"out{suffix}")
    image = SimpleITK.ReadImage(tmp_path / f"out{suffix}")
    # ITK converts NIfTI's units to millimetres, and ignores NRRD's.
    factor = 1000 if suffix == ".nii" else 1
    assert np.multiply(image.GetSpacing(), factor) == pytest.approx([0.25, 0.5, 2])
    assert np.array_equal(SimpleITK.GetArrayFromImage(image), VOLUME)


def test_a_long_axis_is_written_as_nifti_2(tmp_path):
    write_stack(open_labelled(array := samples((2, 40000), "uint8")), tmp_path / "out.nii")
    assert_same(np.asarray(nibabel.load(tmp_path / "out.nii").dataobj).T, array)


@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2", "ascii"])
@pytest.mark.parametrize("name", ["in.nrrd", "in.nhdr"])
@pytest.mark.filterwarnings("ignore:datetime.datetime.utcnow:DeprecationWarning")
def test_nrrd_in_every_encoding(tmp_path, encoding, name):
    header = {"encoding": encoding, "spacings": [0.5, 1, 3]}
    nrrd.write(str(tmp_path / name), VOLUME.astype(">i2"), header, index_order="C")
    stack = assert_reads(tmp_path / name, VOLUME, "ZYX")
    assert stack.spacing == {"X": 0.5, "Y": 1, "Z": 3}
    assert set(stack.files) == set(map(str, tmp_path.iterdir()))


def write_nrrd(path, fields, data):
    start = "NRRD0005\ntype: short\nendian: little\n"
    path.write_bytes(f"{start}{fields}\n\n".encode() + data)
    return path


@pytest.mark.parametrize(
    ("fields", "before", "pack"),
    [
        ("encoding: raw\nline skip: 1\nbyte skip: 2", b"line\nxx", bytes),
        ("encoding: raw\nbyte skip: -1", b"anything", bytes),
        ("encoding: gz\nbyte skip: 3", b"xxx", gzip.compress),
    ],
)
def test_nrrd_skips_what_its_header_says(tmp_path, fields, before, pack):
    data = pack(before + VOLUME.tobytes())
    path = write_nrrd(tmp_path / "in.nrrd", f"dimension: 3\nsizes: 7 6 5\n{fields}", data)
    assert_reads(path, VOLUME, "ZYX")


def test_a_diffusion_nrrd_keeps_its_gradients_and_their_frame(tmp_path):
    fields = """dimension: 4\nsizes: 2 7 6 5\nencoding: raw\nspace: right-anterior-superior
kinds: list space space space\nspace directions: none (-0.5,0,0) (0,0.6,0.8) (0,-2.4,1.8)
space origin: (10,-20,30)\nspace units: "µm" "µm" "µm"
measurement frame: (0,1,0) (1,0,0) (0,0,1)\nDWMRI_gradient_0001:=0 1 0"""
    array = samples((5, 6, 7, 2), "int16")
    source = write_nrrd(tmp_path / "in.nrrd", fields, array.tobytes())
    stack = assert_reads(source, array, "ZYXC")
    assert set(stack.units.values()) == {"micrometer"}
    assert write_stack(stack, tmp_path / "out.nrrd") == []
    (_, before), (data, after) = (nrrd.read(str(tmp_path / n)) for n in ("in.nrrd", "out.nrrd"))
    assert_same(data.T, array)
    for name in before.keys() - {"type"}:
        np.testing.assert_equal(after[name], before[name])
    assert "NRRD header" in write_stack(stack, tmp_path / "out.nii")[-1]
    np.testing.assert_allclose(nibabel.load(tmp_path / "out.nii").affine, AFFINE, atol=1e-5)


def test_a_sagittal_plane_with_keys_named_like_fields(tmp_path):
    fields = """dimension: 2\nsizes: 7 6\nencoding: raw\nspace: LPS\ntype:=scout\nEncoding:=none
space directions: (0,2,0) (0,0,-3)\nspace origin: (1,2,3)"""
    stack = assert_reads(
        write_nrrd(tmp_path / "in.nrrd", fields, VOLUME[0].tobytes()), VOLUME[0], "YX"
    )
    write_stack(stack, tmp_path / "out.nrrd")
    assert b"\ntype:=scout\nEncoding:=none\n" in (tmp_path / "out.nrrd").read_bytes()
    write_stack(stack, tmp_path / "out.nii")
    expected = [[0, 0, -1, 1], [2, 0, 0, 2], [0, -3, 0, 3], [0, 0, 0, 1]]
    np.testing.assert_allclose(
        TO_LPS @ nibabel.load(tmp_path / "out.nii").get_qform(), expected, atol=1e-6
    )


def test_the_fourth_dimension_of_an_itk_nrrd_is_time(tmp_path):
    array = samples((2, 5, 6, 7))
    image = SimpleITK.GetImageFromArray(array, isVector=False)
    image.SetSpacing((1, 2, 3, 4))
    SimpleITK.WriteImage(image, tmp_path / "in.nrrd")
    stack = assert_reads(tmp_path / "in.nrrd", array, "TZYX")
    assert stack.spacing == {"X": 1, "Y": 2, "Z": 3, "T": 4}


def test_odd_files_are_refused_by_name(tmp_path):
    plain = "dimension: 3\nsizes: 7 6 5\nencoding: raw"
    cases = {
        write_nifti(tmp_path / "complex.nii", VOLUME.astype("c8")): "only real numbers",
        write_nrrd(tmp_path / "short.nrrd", plain, bytes(9)): "is truncated",
        write_nrrd(tmp_path / "gone.nhdr", f"{plain}\ndata file: gone.raw", b""): "is missing",
        write_nrrd(tmp_path / "list.nhdr", f"{plain}\ndata file: LIST\na\nb", b""): "many files",
        write_nrrd(tmp_path / "bare.nrrd", "dimension: 3", b""): "has no 'encoding'",
    }
    for path, message in cases.items():
        with pytest.raises(InputError, match=f"{path.name}.*{message}"):
            open_labelled(path)
    with pytest.raises(InputError, match="only read"):
        write_stack(open_labelled(VOLUME), tmp_path / "out.nhdr")
