import gzip
import zlib

import numpy as np
import pytest

from streamlev.errors import InputError
from streamlev.media.stack import open_labelled, write_stack
from streamlev.media.stack.formats.medical import gzipped
from tests.support.formats import assert_reads, samples

# Noise of every bit, which does not compress.
NOISE = np.random.default_rng(0).integers(0, 1 << 16, (12, 256, 512), np.uint16)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """The bytes of an uncompressed NIfTI file."""
    write_stack(open_labelled(NOISE), path := tmp_path_factory.mktemp("nifti") / "plain.nii")
    return path.read_bytes()


def test_data_that_do_not_compress_become_one_sound_stream(tmp_path, plain):
    write_stack(open_labelled(NOISE), tmp_path / "out.nii.gz")
    decoder = zlib.decompressobj(31)
    assert decoder.decompress((tmp_path / "out.nii.gz").read_bytes()) == plain
    assert (decoder.eof, decoder.unused_data) == (True, b"")


@pytest.mark.parametrize("member_bytes", [1 << 30, 1 << 20, 65280])
def test_boxes_are_read_in_any_order_across_streams(tmp_path, plain, member_bytes):
    parts = (plain[start : start + member_bytes] for start in range(0, len(plain), member_bytes))
    (tmp_path / "in.nii.gz").write_bytes(b"".join(gzip.compress(part, 0) for part in parts))
    assert_reads(tmp_path / "in.nii.gz", NOISE, "ZYX")


def test_a_late_box_is_decoded_from_a_checkpoint(tmp_path, plain, monkeypatch):
    (tmp_path / "in.nii.gz").write_bytes(gzip.compress(plain, 0))
    decoded, decode = [], gzipped._Cursor.decode
    monkeypatch.setattr(
        gzipped._Cursor, "decode", lambda *a: decoded.append(decode(*a)) or decoded[-1]
    )
    array = open_labelled(tmp_path / "in.nii.gz").array
    for z in range(12):
        array[z : z + 1, 0:256, 0:512]
    assert sum(map(len, decoded)) == len(plain)
    decoded.clear()
    array[9:10, 0:256, 0:512]
    assert sum(map(len, decoded)) < len(plain) / 5


def test_a_rewritten_file_is_not_read_from_old_checkpoints(tmp_path):
    for seed in range(2):
        write_stack(
            open_labelled(array := samples((9, 256, 512), seed=seed)), tmp_path / "in.nii.gz"
        )
        late = open_labelled(tmp_path / "in.nii.gz").array[8:9, 0:256, 0:512]
        assert np.array_equal(late, array[8:])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:-5000], "is truncated"),
        (lambda data: data[:-3], "is truncated"),
        (lambda data: data[:5000] + bytes(4) + data[5004:], "incorrect data check"),
    ],
)
def test_damage_is_found(tmp_path, plain, damage, message):
    (tmp_path / "in.nii.gz").write_bytes(damage(gzip.compress(plain, 0)))
    with pytest.raises(InputError, match=message):
        open_labelled(tmp_path / "in.nii.gz").read()
