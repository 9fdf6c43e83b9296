"""What holds for all the formats of the `formats` extra."""

import sys

import pytest

from streamlev.errors import InputError
from streamlev.media.stack import open_labelled, write_stack
from streamlev.media.stack.registry import FORMATS, readable_formats, stem_of
from tests.support.formats import (
    convert,
    samples,
    write_czi,
    write_dicom,
    write_hdf5,
    write_lif,
    write_nd2,
)
from tests.support.mutations import survives_damage

VOLUME = samples((3, 6, 7))
OPTIONAL = {kind: row for kind, row in FORMATS.items() if row.library}
MAKERS = {
    **dict.fromkeys(
        ["in.nii", "in.nii.gz", "in.nrrd"], lambda path: write_stack(open_labelled(VOLUME), path)
    ),
    "in.dcm": lambda path: write_dicom(path, VOLUME),
    "in.h5": lambda path: write_hdf5(path, {"data": VOLUME}, compression="gzip"),
    "in.czi": lambda path: write_czi(path, [VOLUME[None, None]]),
    "in.lif": lambda path: write_lif(path, [("image", VOLUME, "ZYX")]),
    "in.nd2": lambda path: write_nd2(path, VOLUME[None, None, :, None]),
}


@pytest.mark.parametrize("kind", OPTIONAL)
def test_a_missing_library_is_named_with_its_extra(tmp_path, monkeypatch, kind):
    row = OPTIONAL[kind]
    (path := tmp_path / f"in{row.suffixes[0]}").touch()
    monkeypatch.setitem(sys.modules, row.library, None)
    with pytest.raises(InputError, match=rf"{row.package or row.library}.*\[formats\]"):
        open_labelled(path)
    assert row.label in readable_formats()


@pytest.mark.parametrize("kind", OPTIONAL)
@pytest.mark.parametrize("content", [b"", b"not an image " * 99])
def test_a_file_of_another_kind_is_refused(tmp_path, kind, content):
    (path := tmp_path / f"in{OPTIONAL[kind].suffixes[0]}").write_bytes(content)
    with pytest.raises(InputError, match=path.name):
        open_labelled(path)


@pytest.mark.parametrize("name", MAKERS)
def test_damage_gives_a_result_or_a_clear_error(tmp_path, name):
    MAKERS[name](tmp_path / name)

    def use():
        array = open_labelled(tmp_path / name).array
        array[tuple(slice(0, min(size, 8)) for size in array.shape)]

    assert survives_damage(tmp_path / name, use)["errors"]


@pytest.mark.parametrize("kind", ["dicom", "hdf5", "czi", "nd2", "lif"])
def test_a_format_that_is_only_read_is_refused_as_an_output(tmp_path, kind):
    with pytest.raises(InputError, match=r"only read.*\.nii\.gz"):
        convert(VOLUME, tmp_path / f"out{FORMATS[kind].suffixes[0]}")


@pytest.mark.parametrize(
    ("name", "stem"),
    [("a.1.NII.GZ", "a.1"), ("a.ome.tif", "a"), ("a.b.mkv", "a.b"), ("a.map.gz", "a.map")],
)
def test_a_compound_suffix_is_no_part_of_the_stem(name, stem):
    assert stem_of(name) == stem
