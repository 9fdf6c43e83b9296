import json
import pickle

import h5py
import hdf5plugin
import numpy as np
import pytest

from streamlev.errors import InputError
from streamlev.media.stack import list_series, open_labelled
from streamlev.media.stack.model import Extra, Scaling
from tests.media.stack.formats.gaps import assert_skips, found_missing
from tests.support.formats import assert_reads, convert, samples, write_hdf5
from tests.support.stack_readers import assert_same

VOLUME = samples((5, 6, 7))


@pytest.mark.parametrize(
    "options", [{}, {"compression": "gzip", "chunks": (2, 3, 4)}, hdf5plugin.Blosc()]
)
def test_a_dataset_is_chosen_by_name_or_size(tmp_path, options):
    datasets = {"dark": VOLUME[:2] + 1, "scan/data": VOLUME.astype(">u2")}
    path = write_hdf5(tmp_path / "in.h5", datasets, **options)
    assert list_series(path) == ["dark", "scan/data"]
    choice, doubt = assert_reads(path, VOLUME, "ZYX").warnings
    assert "took series 1 of 2" in choice
    assert "--axes TYX" in doubt
    for name in ("dark", "/dark", 0, "0"):
        assert_reads(path, VOLUME[:2] + 1, "ZYX", series=name)
    with pytest.raises(InputError, match=r"has no series 'scan'; it has 0 \(dark\)"):
        open_labelled(path, series="scan")


@pytest.mark.parametrize(
    ("attributes", "axes"),
    [
        ({"axes": "tyx"}, "TYX"),
        ({"axes": np.bytes_("theta:y:x")}, "AYX"),
        ({"axes": ["time", "y", "x"]}, "TYX"),
        ({"DIMENSION_LABELS": ["y", "x", "channel"]}, "YXC"),
        ({"axistags": json.dumps({"axes": [{"key": key} for key in "xyz"]})}, "XYZ"),
    ],
)
def test_named_axes(tmp_path, attributes, axes):
    with h5py.File(write_hdf5(tmp_path / "in.h5", {"data": VOLUME}), "r+") as file:
        file["data"].attrs.update(attributes)
    assert_reads(tmp_path / "in.h5", VOLUME, axes)


def test_hdf5_is_known_under_another_name(tmp_path):
    assert_reads(write_hdf5(tmp_path / "in.nc", {"data": VOLUME}), VOLUME, "ZYX")


def test_spacing_fill_and_packing(tmp_path):
    with h5py.File(write_hdf5(tmp_path / "in.h5", {"data": VOLUME}), "r+") as file:
        file["data"].attrs.update(element_size_um=[2, 0.5, 0.25], _FillValue=7, scale_factor=0.5)
    stack = open_labelled(tmp_path / "in.h5")
    assert (stack.spacing, stack.warnings) == ({"Z": 2, "Y": 0.5, "X": 0.25}, ())
    assert stack.extras == {Extra.NO_DATA: 7, Extra.SCALING: Scaling(0.5, 0)}


def test_linked_files_are_inputs_and_must_exist(tmp_path):
    part, path = write_hdf5(tmp_path / "part.h5", {"data": VOLUME}), tmp_path / "in.h5"
    layout = h5py.VirtualLayout(VOLUME.shape, VOLUME.dtype)
    layout[:] = h5py.VirtualSource("part.h5", "data", VOLUME.shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("virtual", layout)
        file["link"] = h5py.ExternalLink("part.h5", "data")
    for name in ("link", "virtual"):
        assert assert_reads(path, VOLUME, "ZYX", series=name).files == (str(path), str(part))
    part.unlink()
    with pytest.raises(InputError, match=r"part\.h5, which is missing"):
        open_labelled(path, series="virtual")


@pytest.mark.parametrize(
    "options", [{"mode": "r"}, {"mode": "r+"}, {"mode": "r", "driver": "core"}]
)
def test_an_h5py_dataset_is_a_source(tmp_path, options):
    with h5py.File(write_hdf5(tmp_path / "in.h5", {"data": VOLUME}), **options) as file:
        convert(dataset := file["data"], tmp_path / "out.npy")
    assert_same(np.load(tmp_path / "out.npy"), VOLUME)
    with pytest.raises(InputError, match="closed file"):
        open_labelled(dataset)


def test_a_dataset_that_is_open_for_writing_is_refused_in_other_processes(tmp_path):
    with h5py.File(write_hdf5(tmp_path / "in.h5", {"data": VOLUME}), "r+") as file:
        sent = pickle.loads(pickle.dumps(open_labelled(file["data"])))
    with pytest.raises(InputError, match="with mode 'r'"):
        sent.read()


def write_project(folder, views):
    """`views` is time, tile, channel and ZYX. Each tile and channel is a setup."""
    setups = ""
    with h5py.File(folder / "data.h5", "w") as file:
        for number, (tile, channel) in enumerate(np.ndindex(views.shape[1:3])):
            file[f"s{number:02}/resolutions"] = [[1.0, 1.0, 1.0]]
            for time, volume in enumerate(views[:, tile, channel]):
                file[f"t{time:05}/s{number:02}/0/cells"] = volume.view(np.int16)
            setups += (
                f"<ViewSetup><id>{number}</id><voxelSize><unit>µm</unit><size>0.25 0.5 2</size>"
                f"</voxelSize><attributes><channel>{channel}</channel><tile>{tile}</tile>"
                "</attributes></ViewSetup>"
            )
    (folder / "data.xml").write_text(
        '<SpimData><SequenceDescription><ImageLoader format="bdv.hdf5"><hdf5>data.h5</hdf5>'
        f"</ImageLoader><ViewSetups>{setups}</ViewSetups></SequenceDescription></SpimData>",
        encoding="utf-8",
    )


def test_bigdataviewer_has_channels_and_time_as_axes_and_tiles_as_series(tmp_path):
    # Values above 32767 are negative in the file.
    views = samples((2, 2, 3, 5, 6, 7)) * np.uint16(500)
    write_project(tmp_path, views)
    for name in ("data.h5", "data.xml"):
        assert list_series(tmp_path / name) == ["tile 0", "tile 1"]
        stack = assert_reads(tmp_path / name, views[:, 1], "TCZYX", series="tile 1")
        assert stack.spacing == {"X": 0.25, "Y": 0.5, "Z": 2}
        assert set(stack.files) == set(map(str, tmp_path.iterdir()))
    (tmp_path / "data.xml").unlink()
    alone = assert_reads(tmp_path / "data.h5", views[:, 1, 0], "TZYX", series="s03")
    assert "data.xml is missing" in alone.warnings[0]


def test_a_file_without_an_image_is_refused(tmp_path):
    path = write_hdf5(tmp_path / "in.h5", {"angles": np.arange(5), "names": [[b"a", b"b"]]})
    with pytest.raises(InputError, match="no dataset of numbers"):
        open_labelled(path)
    with pytest.raises(InputError, match="only arrays of real numbers"):
        open_labelled(path, series="names")


@pytest.mark.parametrize("loss", ["file", "dataset", "mapping"])
@pytest.mark.parametrize("places", [np.s_[:2, 2:], np.s_[::2, 1::2]])
def test_a_virtual_dataset_is_missing_where_it_has_no_source(tmp_path, loss, places):
    volume, layout = samples((4, 6, 7)) + 500, h5py.VirtualLayout((4, 6, 7), "uint16")
    for name, place in zip("ab", places, strict=True):
        if name == "a" or loss != "file":
            inside = "other" if (name, loss) == ("b", "dataset") else "data"
            write_hdf5(tmp_path / f"{name}.h5", {inside: volume[place]})
        if name == "a" or loss != "mapping":
            layout[place] = h5py.VirtualSource(f"{name}.h5", "data", (2, 6, 7))
    with h5py.File(path := tmp_path / "in.h5", "w") as file:
        missing = file.create_virtual_dataset("data", layout, fillvalue=7)[...] == 7
    assert missing[places[1]].all()
    stack = assert_skips(path, missing, tmp_path)
    assert "those voxels are missing, and are written as 7" in stack.warnings[0]


def test_numbered_sources_end_at_the_first_that_is_gone(tmp_path):
    unlimited, plist = h5py.h5s.UNLIMITED, h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    space = h5py.h5s.create_simple((0, 6, 7), (unlimited, 6, 7))
    for start, name in enumerate("ab"):
        space.select_hyperslab((start, 0, 0), (unlimited, 1, 1), (2, 1, 1), (1, 6, 7))
        plist.set_virtual(space, f"{name}%b.h5".encode(), b"data", h5py.h5s.create_simple((6, 7)))
        for number in range(3):
            write_hdf5(tmp_path / f"{name}{number}.h5", {"data": samples((6, 7)) + 1})
    with h5py.File(path := tmp_path / "in.h5", "w") as file:
        h5py.h5d.create(file.id, b"data", h5py.h5t.NATIVE_UINT16, space, plist)
    assert open_labelled(path).mask is None
    (tmp_path / "a1.h5").unlink()
    stack = open_labelled(path)
    assert np.array_equal(found_missing(stack), stack.read() == 0)
    assert "a1.h5, which cannot be found" in stack.warnings[0]


def write_imaris(path, array, info):
    def describe(group, attributes):
        for name, value in attributes.items():
            group.attrs[name] = np.frombuffer(str(value).encode(), "S1")

    with h5py.File(path, "w") as file:
        file["Thumbnail/Data"] = np.zeros((256, 1024), "uint8")
        for t, c in np.ndindex(array.shape[:2]):
            group = file.create_group(f"DataSet/ResolutionLevel 0/TimePoint {t}/Channel {c}")
            group.create_dataset("Data", data=np.pad(array[t, c], (0, 3)), chunks=(4, 8, 8))
            describe(
                group, {f"ImageSize{a}": n for a, n in zip("ZYX", array.shape[2:], strict=True)}
            )
        for name, attributes in info.items():
            describe(file.create_group(f"DataSetInfo/{name}"), attributes)
    return path


def test_an_imaris_file_is_its_full_resolution_without_the_padding(tmp_path):
    array = samples((11, 2, 3, 6, 7), "float32")
    extent = {"ExtMin0": -1, "ExtMax0": 2.5, "ExtMin1": 0, "ExtMax1": 1.5, "ExtMin2": 4}
    info = {
        "Image": {**extent, "ExtMax2": 10, "Unit": "nm"},
        "TimeInfo": {f"TimePoint{n + 1}": f"2024-01-01 10:00:{3 * n:02}.500" for n in range(11)},
        "Channel 0": {"Name": "DAPI", "Color": "0.000 0.000 1.000"},
        "Channel 1": {"Name": "tubulin, 5 µM", "Color": "1 0.5 0"},
    }
    stack = assert_reads(write_imaris(tmp_path / "in.ims", array, info), array, "TCZYX")
    assert stack.spacing == {"T": 3, "Z": 2, "Y": 0.25, "X": 0.5}
    assert stack.units == {"T": "second", **dict.fromkeys("ZYX", "nanometer")}
    assert stack.extras[Extra.ORIGIN] == {"X": -0.75, "Y": 0.125, "Z": 5}
    assert stack.channel_names == ("DAPI", "tubulin, 5 µM")
    assert (stack.channel_colors, stack.warnings) == (("0000FF", "FF8000"), ())
    bare = write_imaris(tmp_path / "bare.ims", array[:1, :1], {})
    assert assert_reads(bare, array[0, 0], "ZYX").spacing == {}
