"""The work on a file's index does not grow with the square of the number of its series."""

import os
import pickle
import sys
from collections import Counter
from contextlib import contextmanager

import pytest
import tifffile

from streamlev import InputError, simplify_stack
from streamlev.jobs.stack.series import Parts
from streamlev.media.stack import open_labelled
from streamlev.media.stack.collection import open_members
from streamlev.settings.stack_options import StackOptions
from tests.support.formats import write_czi, write_dicom
from tests.support.jobs import run_job, verify_stack, write_job
from tests.support.stack_makers import noise, write_tiff
from tests.support.stack_readers import assert_same

PARSERS = {
    "XML": "parses of XML",
    "_series_ome": "listings of pages",
    "_scenes": "listings of scenes",
    "read_frames": "DICOM headers",
}


def write_series(path, count, seed=0):
    path.parent.mkdir(exist_ok=True)
    with tifffile.TiffWriter(path) as tiff:
        for number in range(count):
            tiff.write(noise((8, 9), seed=seed + number))
    return path


@contextmanager
def counting_parses():
    """Counts this thread's calls of the functions that go through a whole file."""
    counts, before = Counter(), sys.getprofile()

    def note(frame, event, _):
        if event == "call" and frame.f_code.co_name in PARSERS:
            counts[PARSERS[frame.f_code.co_name]] += 1

    sys.setprofile(note)
    try:
        yield counts
    finally:
        sys.setprofile(before)


def parts_of(source, marker=None):
    return Parts(source, StackOptions(series="all"), "out.ome.tif", marker_from=marker)


USES = {
    "parts": lambda path: list(parts_of(path)),
    "folder": lambda path: list(parts_of(path.parent)),
    "marker": lambda path: list(parts_of(path, path)),
    "verify": lambda path: verify_stack(path, path, series="all"),
    "worker": lambda path: [pickle.loads(pickle.dumps(p.stack.array)) for p in parts_of(path)],
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_more_series_take_no_more_parses(tmp_path, use):
    parses = []
    for count in (2, 9):
        path = write_series(tmp_path / str(count) / "in.ome.tif", count)
        with counting_parses() as counts:
            use(path)
        parses.append(counts)
    assert parses[0] == parses[1]
    assert parses[0]["parses of XML"]


def test_a_batch_plans_in_proportion_to_the_series(tmp_path):
    parses = []
    for count in (2, 9):
        folder = write_series(tmp_path / str(count) / "in.ome.tif", count).parent
        job = write_job(folder, "inputs = 'in.ome.tif'\noutput = 'b/'\nstack.series = 'all'")
        with counting_parses() as counts:
            assert run_job(job, dry_run=True).exit_status == 0
        parses.append(counts["parses of XML"])
    assert parses[0] == parses[1] > 0


def test_a_zarr_collection_is_listed_once(tmp_path):
    simplify_stack(write_series(tmp_path / "in.ome.tif", 5), tmp_path / "b.zarr", series="all")
    with counting_parses() as counts:
        assert len(list(open_members(tmp_path / "b.zarr")[1])) == 5
    assert counts["parses of XML"] == 1


def test_a_worker_reads_each_series_own_samples(tmp_path):
    for seed in (0, 7):
        for number, part in enumerate(parts_of(write_series(tmp_path / "in.ome.tif", 3, seed))):
            array = pickle.loads(pickle.dumps(part.stack.array))
            assert_same(array[0:8, 0:9], noise((8, 9), seed=seed + number))


def test_a_file_that_changes_between_two_series_is_parsed_again(tmp_path):
    parts = iter(parts_of(path := write_series(tmp_path / "in.ome.tif", 2)))
    next(parts)
    with tifffile.TiffWriter(path) as tiff:
        for seed in (0, 1):
            tiff.write(noise((20, 30), seed=seed))
    assert_same(next(parts).stack.read(), noise((20, 30), seed=1))


def test_a_member_of_a_set_that_changes_is_refused(tmp_path):
    images = "".join(
        f'<Image ID="Image:{n}"><Pixels DimensionOrder="XYZCT" SizeX="9" SizeY="8" SizeZ="1"'
        f' SizeC="1" SizeT="1"><TiffData IFD="0"><UUID FileName="{n}.ome.tif">{n}</UUID>'
        "</TiffData></Pixels></Image>"
        for n in range(2)
    )
    for n in range(2):
        text = f'<OME UUID="{n}">{images}</OME>'
        write_tiff(tmp_path / f"{n}.ome.tif", noise((8, 9)), description=text, metadata=None)
    assert open_labelled(tmp_path / "0.ome.tif", series=1).files[0].endswith("1.ome.tif")
    parts = iter(parts_of(tmp_path / "0.ome.tif"))
    next(parts)
    os.utime(tmp_path / "1.ome.tif", (1, 1))
    with pytest.raises(InputError, match=r"1\.ome\.tif changed"):
        next(parts)


def test_a_czi_is_listed_once_for_all_its_scenes(tmp_path):
    path = write_czi(tmp_path / "in.czi", [noise((1, 1, 1, 6, 7), "uint16")] * 5)
    with counting_parses() as counts:
        assert len(list(parts_of(path))) == 5
    assert counts["listings of scenes"] == 1


def test_a_dicom_file_is_read_once_for_all_series(tmp_path):
    for n in range(5):
        write_dicom(tmp_path / f"{n}.dcm", noise((6, 7), "uint16"), SeriesInstanceUID=f"1.2.{n}")
    with counting_parses() as counts:
        assert len(list(parts_of(tmp_path))) == 5
    assert counts["DICOM headers"] == 5
