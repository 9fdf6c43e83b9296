import gzip
import math
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK
import tifffile
from pydicom import uid
from pydicom.encaps import encapsulate

import streamlev
from streamlev.errors import InputError
from streamlev.media.stack import list_series, open_labelled, write_stack
from streamlev.media.stack.geometry import affine_of
from streamlev.media.stack.model import Extra
from streamlev.media.stack.registry import source_format
from tests.media.stack.formats.gaps import assert_skips, found_missing
from tests.support.formats import (
    AXIAL,
    assert_reads,
    dicom_dataset,
    dicom_item,
    samples,
    write_dicom,
)
from tests.support.stack_readers import assert_same

VOLUME = samples((4, 6, 7), "int16")


def write_series(folder, positions, volume=VOLUME, prefix="IM", **tags):
    """Neither the names nor the instance numbers are in the order of the positions."""
    for number, pixels, position in zip((2, 0, 3, 1), volume, positions, strict=False):
        write_dicom(folder / f"{prefix}{number}", pixels, position, InstanceNumber=number, **tags)
    return folder


def along_z(*depths):
    return [(0, 0, depth) for depth in depths]


@pytest.mark.parametrize("orientation", [AXIAL, (0, 1, 0, 0, 0, -1), (0.6, 0.8, 0, 0, 0, -1)])
def test_slices_are_ordered_and_placed_as_itk_does_it(tmp_path, orientation):
    normal = np.cross(orientation[:3], orientation[3:])
    positions = [np.add((5, -7, 9), 2.5 * z * normal) for z in range(4)]
    tags = {"RescaleSlope": 1, "RescaleIntercept": -1024}
    folder = write_series(
        tmp_path / "in", positions, ImageOrientationPatient=list(orientation), **tags
    )
    (folder / "notes.txt").write_text("not an image")
    stack = assert_reads(folder, VOLUME, "ZYX")
    assert (stack.warnings, len(stack.files)) == ((), 4)
    expected = SimpleITK.ReadImage(SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder)))
    for name in ("out.nii.gz", "out.nrrd"):
        write_stack(stack, tmp_path / name)
        image = SimpleITK.ReadImage(tmp_path / name)
        assert np.array_equal(*map(SimpleITK.GetArrayFromImage, (image, expected)))
        for get in ("GetOrigin", "GetSpacing", "GetDirection"):
            assert getattr(image, get)() == pytest.approx(getattr(expected, get)(), abs=1e-5)


def test_uneven_steps_are_named(tmp_path):
    stack = open_labelled(write_series(tmp_path, along_z(0, 1, 2, 6)))
    [warning] = stack.warnings
    assert "uneven steps, from 1 to 4 mm" in warning
    assert stack.spacing["Z"] == 2


def test_rounded_positions_are_not_uneven(tmp_path):
    assert not open_labelled(write_series(tmp_path, along_z(0, 0.62, 1.25, 1.88))).warnings


def test_a_gantry_tilt_is_named_and_kept_as_a_shear(tmp_path):
    tilted = [1, 0, 0, 0, round(math.cos(0.2), 6), round(-math.sin(0.2), 6)]
    stack = open_labelled(
        write_series(tmp_path / "in", along_z(0, 2, 4, 6), ImageOrientationPatient=tilted)
    )
    [warning] = stack.warnings
    assert "gantry tilt of 11.5°" in warning
    write_stack(stack, tmp_path / "out.nii")
    corner = nibabel.load(tmp_path / "out.nii").affine @ [0, 4, 3, 1]
    assert corner == pytest.approx([0, -2 * tilted[4], 6 + 2 * tilted[5], 1], abs=1e-5)


def test_other_series_and_localizers_are_kept_apart(tmp_path):
    write_series(tmp_path, along_z(0, 1, 2, 3), SeriesNumber=2)
    other = {"SeriesInstanceUID": "1.2.4", "SeriesNumber": 3, "SeriesDescription": "bone"}
    write_series(tmp_path, along_z(4, 5), VOLUME + 1, "B", **other)
    sagittal = {"ImageOrientationPatient": [0, 1, 0, 0, 0, -1], "SeriesNumber": 1}
    write_dicom(tmp_path / "scout.dcm", VOLUME[0], (0, 0, 9), **sagittal)
    assert list_series(tmp_path) == ["1 CT", "2 CT", "3 CT bone"]
    assert "took series 1 of 3" in assert_reads(tmp_path, VOLUME, "ZYX").warnings[0]
    assert_reads(tmp_path, VOLUME[:2] + 1, "ZYX", series="3 CT bone")


@pytest.mark.parametrize(
    ("tag", "axes", "doubts"),
    [("TemporalPositionIdentifier", "TZYX", 0), ("EchoTime", "CZYX", 0), ("KVP", "TZYX", 1)],
)
def test_images_at_one_position_are_not_slices(tmp_path, tag, axes, doubts):
    for number in range(2):
        write_series(
            tmp_path, along_z(0, 1, 2, 3), VOLUME + number, "AB"[number], **{tag: number + 1}
        )
    assert len(assert_reads(tmp_path, np.stack([VOLUME, VOLUME + 1]), axes).warnings) == doubts
    (tmp_path / "B3").unlink()
    with pytest.raises(InputError, match="2 images at the position of A2, and 1 at that of A3"):
        open_labelled(tmp_path)


def test_overlapping_acquisitions_are_series(tmp_path):
    write_series(tmp_path, along_z(0, 1, 2, 3), AcquisitionNumber=1)
    write_series(tmp_path, along_z(3, 4), VOLUME + 1, "B", AcquisitionNumber=2)
    assert_reads(tmp_path, VOLUME[:2] + 1, "ZYX", series=1)


def test_a_scaling_for_each_slice_is_applied(tmp_path):
    for z, pixels in enumerate(VOLUME):
        write_dicom(tmp_path / f"{z}.dcm", pixels, (0, 0, z), RescaleSlope=z + 0.5)
    real = VOLUME * (np.arange(4) + 0.5).reshape(-1, 1, 1)
    assert Extra.SCALING not in assert_reads(tmp_path, real.astype("f4"), "ZYX").extras


def test_padding_is_no_data(tmp_path):
    dataset = dicom_dataset(VOLUME[0])
    dataset.add_new("PixelPaddingValue", "US", 65536 - 2000)
    dataset.save_as(tmp_path / "in.dcm", enforce_file_format=True, implicit_vr=False)
    assert open_labelled(tmp_path / "in.dcm").no_data == -2000


def test_the_frames_of_an_enhanced_file_are_ordered_by_position(tmp_path):
    order = [2, 0, 3, 1]
    shared = dicom_item(
        PlaneOrientationSequence=[dicom_item(ImageOrientationPatient=list(AXIAL))],
        PixelMeasuresSequence=[dicom_item(PixelSpacing=[0.5, 0.25])],
    )
    places = [[dicom_item(ImagePositionPatient=[0, 0, 3 * z])] for z in order]
    path = write_dicom(
        tmp_path / "in.dcm",
        VOLUME[order],
        SharedFunctionalGroupsSequence=[shared],
        PerFrameFunctionalGroupsSequence=[dicom_item(PlanePositionSequence=p) for p in places],
    )
    assert assert_reads(path, VOLUME, "ZYX").spacing == {"Z": 3, "Y": 0.5, "X": 0.25}


def test_frames_without_positions_are_not_slices(tmp_path):
    movie = assert_reads(write_dicom(tmp_path / "cine.dcm", VOLUME, FrameTime=40), VOLUME, "TYX")
    assert (movie.spacing, movie.warnings) == ({"T": 0.04}, ())
    [warning] = assert_reads(write_dicom(tmp_path / "any.dcm", VOLUME), VOLUME, "TYX").warnings
    assert "--axes ZYX" in warning


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (
            uid.JPEGLosslessSV1,
            lambda p: imagecodecs.jpeg8_encode(p, lossless=True, bitspersample=16),
        ),
        (uid.JPEGLSLossless, imagecodecs.jpegls_encode),
        (uid.JPEG2000Lossless, lambda p: imagecodecs.jpeg2k_encode(p, codecformat="j2k")),
    ],
)
def test_compressed_frames(tmp_path, syntax, encode):
    volume = samples((3, 32, 40)) * np.uint16(500)
    dataset = dicom_dataset(volume)
    dataset.PixelData = encapsulate([bytes(encode(plane)) for plane in volume])
    dataset["PixelData"].VR, dataset.file_meta.TransferSyntaxUID = "OB", syntax
    dataset.save_as(tmp_path / "in.dcm", enforce_file_format=True)
    assert_same(SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(tmp_path / "in.dcm")), volume)
    assert_reads(tmp_path / "in.dcm", volume, "TYX")


def test_a_file_without_a_preamble(tmp_path):
    dataset = dicom_dataset(VOLUME)
    del dataset.file_meta
    dataset.save_as(tmp_path / "old.dcm", implicit_vr=True, little_endian=True)
    assert_reads(tmp_path / "old.dcm", VOLUME, "TYX")


@pytest.mark.parametrize("length", [0, 140, 400, -10])
def test_a_truncated_slice_is_named_and_not_skipped(tmp_path, length):
    path = write_series(tmp_path, along_z(0, 1, 2, 3)) / "IM3"
    path.rename(path := path.with_suffix(".dcm"))
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(InputError, match=r"IM3\.dcm"):
        open_labelled(tmp_path).read()


def test_one_dicom_file_does_not_claim_a_folder_of_tiff_slices(tmp_path):
    assert source_format(write_dicom(tmp_path / "1.2.840.5", VOLUME[0])) == "dicom"
    for z, plane in enumerate(VOLUME):
        tifffile.imwrite(tmp_path / f"z{z}.tif", plane)
    assert source_format(tmp_path) == "slices"


@pytest.mark.parametrize(
    "tags",
    [
        {"AcquisitionNumber": [9, 10, 11]},
        {"AcquisitionTime": ["1159", "115930.5", "120000"]},
        {"AcquisitionTime": ["235958", "235959", "000001"]},
        {"AcquisitionDateTime": ["20240101090000", "20240101220000", "20240102080000+0100"]},
        {"AcquisitionDate": ["20231231", "20240101", "20240102"], "AcquisitionTime": ["12"] * 3},
    ],
)
def test_volumes_are_in_the_order_of_their_acquisition(tmp_path, tags):
    names = np.random.default_rng(0).permutation(12).reshape(3, 4)
    for (t, z), name in np.ndenumerate(names):
        own = {keyword: values[t] for keyword, values in tags.items()}
        write_dicom(tmp_path / f"{name}.dcm", VOLUME[z] + t, (0, 0, z), InstanceNumber=z, **own)
    stack = assert_reads(tmp_path, np.stack([VOLUME + t for t in range(3)]), "TZYX")
    assert (stack.warnings, stack.revision) == ((), 2)


def write_padded(folder, volume, value, limit=None, **tags):
    """`tags` have a value for each slice."""
    folder.mkdir()
    for z, pixels in enumerate(volume):
        dataset = dicom_dataset(pixels, (0, 0, z), **{key: each[z] for key, each in tags.items()})
        for keyword, number in {"Value": value, "RangeLimit": limit}.items():
            if number is not None:
                dataset.add_new(f"PixelPadding{keyword}", "SS" if number < 0 else "US", number)
        dataset.save_as(folder / f"{z}.dcm", enforce_file_format=True, implicit_vr=False)
    return folder


@pytest.mark.parametrize(
    ("dtype", "value", "limit", "tags"),
    [
        ("int16", 65536 - 2000, -1980, {}),
        ("uint16", 4095, 4000, {}),
        ("int16", -2000, None, {"RescaleSlope": [1, 1.5, 2, 2.5]}),
        ("int16", -2000, -1980, {"RescaleIntercept": [0, 2050, 0, 1]}),
    ],
)
def test_padding_is_missing_in_a_range_and_under_any_scaling(tmp_path, dtype, value, limit, tags):
    volume, missing = VOLUME.astype(dtype), samples(VOLUME.shape, seed=1) < 30
    ends = np.array([value, limit or value]).astype(dtype)
    volume[missing] = np.linspace(*ends, missing.sum()).astype(dtype)
    folder = write_padded(tmp_path / "in", volume, value, limit, **tags)
    stack = assert_skips(folder, missing, tmp_path)
    assert stack.revision == 2
    for name in [] if tags else ["out.ome.tif", "out.zarr", "out.ome.zarr"]:
        write_stack(stack, tmp_path / name)
        assert np.array_equal(found_missing(open_labelled(tmp_path / name)), missing)


@pytest.mark.parametrize(
    ("dtype", "descriptor", "form"),
    [
        ("uint8", (100, 10, 16), "OW"),
        ("uint16", (0, 0, 16), "OW"),
        ("int16", (100, -30, 16), "US"),
        ("int16", (100, 65536 - 30, 12), "OW"),
        ("uint8", (100, 0, 8), "OW"),
    ],
)
def test_a_modality_lut_is_applied(tmp_path, dtype, descriptor, form):
    count, first, depth = descriptor
    table = (250 - np.arange(count or 65536) % 200).astype("u1" if depth == 8 else "<u2")
    pixels = (VOLUME[0] - 50 * (dtype == "int16")).astype(dtype)
    item = dicom_item(ModalityLUTType="OD")
    item.add_new("LUTDescriptor", "SS" if first < 0 else "US", list(descriptor))
    item.add_new("LUTData", form, table.tobytes() if form == "OW" else table.tolist())
    dataset = dicom_dataset(pixels, ModalityLUTSequence=[item])
    dataset.add_new("PixelPaddingValue", "SS" if dtype == "int16" else "US", int(pixels[0, 0]))
    dataset.save_as(path := tmp_path / "in.dcm", enforce_file_format=True, implicit_vr=False)
    expected = table[np.clip(pixels.astype(int) - np.array(first).astype("i2"), 0, len(table) - 1)]
    if depth == 16:
        assert np.array_equal(pydicom.pixels.apply_modality_lut(pixels, dataset), expected)
    stack = assert_reads(path, expected, "YX")
    assert np.array_equal(found_missing(stack), pixels == pixels[0, 0])


def assert_placed_as_by_itk(stack, path):
    image = SimpleITK.ReadImage(path)
    for index in np.ndindex(2, 2, 2):
        place = (affine_of(stack, "millimeter") @ [*index, 1])[:3]
        assert place == pytest.approx(image.TransformIndexToPhysicalPoint(index), abs=1e-3)


def write_spect(path, frames, step, slices, **tags):
    detector = dicom_item(
        ImagePositionPatient=[1, 2, 3], ImageOrientationPatient=[0, 1, 0, 0, 0, -1]
    )
    tags |= {"SOPClassUID": uid.NuclearMedicineImageStorage, "Modality": "NM"}
    tags |= {"PixelSpacing": [4, 5], "SpacingBetweenSlices": step, "SliceVector": slices}
    return write_dicom(path, frames, DetectorInformationSequence=[detector], **tags)


@pytest.mark.parametrize("step", [8, -8])
def test_a_spect_volume_is_placed_as_itk_does_it(tmp_path, step):
    path = write_spect(tmp_path / "in.dcm", VOLUME, step, [1, 2, 3, 4])
    for options in ({}, {"axes": "ZYX"}):
        stack = open_labelled(path, **options)
        assert (stack.axes, stack.warnings, stack.revision) == ("ZYX", (), 1)
        assert_same(stack.read(), VOLUME)
        assert_placed_as_by_itk(stack, path)


def test_a_gated_spect_has_a_volume_for_each_time_slot(tmp_path):
    path = write_spect(tmp_path / "in.dcm", VOLUME, 8, [1, 2, 1, 2], TimeSlotVector=[1, 1, 2, 2])
    assert assert_reads(path, VOLUME.reshape(2, 2, 6, 7), "TZYX").spacing["Z"] == 8


def test_frames_without_positions_have_their_step_once_they_are_called_slices(tmp_path):
    path = write_dicom(tmp_path / "in.dcm", VOLUME, PixelSpacing=[1, 2], SpacingBetweenSlices=3)
    assert open_labelled(path, axes="ZYX").spacing == {"Z": 3, "Y": 1, "X": 2}


def test_a_private_group_does_not_move_an_enhanced_file(tmp_path):
    packed = Path(nibabel.__file__).parent / "nicom/tests/data/philips_mprage.dcm.gz"
    (path := tmp_path / "in.dcm").write_bytes(gzip.decompress(packed.read_bytes()))
    assert_placed_as_by_itk(open_labelled(path), path)


def test_a_cropped_array_keeps_its_range_of_padding(tmp_path):
    part = streamlev.open_stack(write_padded(tmp_path / "in", VOLUME, 0, 30))[1:]
    assert np.array_equal(found_missing(open_labelled(part)), VOLUME[1:] <= 30)
