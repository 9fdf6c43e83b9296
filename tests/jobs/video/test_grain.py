"""`streamlev grain`, judged by libaom's encoder and dav1d."""

import shutil

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import ndimage

from streamlev import InputError, Recipe, simplify_video
from streamlev.cli.grain import grain
from streamlev.jobs.video.grain import write_grain_table
from tests.support.av1_grain import encode, removed_and_decoded

STRONG = Recipe(preset="strong")


def grainy_clip(path, depth=8, blur=0.6, strength=1.0, planes=3):
    """A still ramp, with grain that grows with brightness and is blurred across more than down."""
    rng = np.random.default_rng(0)
    form = ("420" if planes == 3 else "mono") + ("p10" if depth == 10 else "")
    with path.open("wb") as file:
        file.write(f"YUV4MPEG2 W192 H128 F25:1 Ip A1:1 C{form}\n".encode())
        for _ in range(16):
            file.write(b"FRAME\n")
            for step in (1, 2, 2)[:planes]:
                ramp = np.tile(np.linspace(30, 220, 192 // step), (128 // step, 1))
                noise = ndimage.gaussian_filter(rng.normal(size=ramp.shape), (blur / 1.5, blur))
                noise *= strength * (1.5 + ramp / 60) / step / noise.std()
                samples = ((ramp if step == 1 else 128) + noise) * 2 ** (depth - 8)
                file.write(samples.round().astype("u1" if depth == 8 else "<u2").tobytes())
    return path


@pytest.mark.skipif(not all(map(shutil.which, ("aomenc", "dav1d"))), reason="needs aomenc, dav1d")
@pytest.mark.parametrize("kind", [{}, {"blur": 0, "strength": 0.5}, {"depth": 10, "blur": 1.1}])
def test_the_decoded_grain_is_like_the_noise_that_was_removed(kind, tmp_path):
    source, table = grainy_clip(tmp_path / "in.y4m", **kind), tmp_path / "grain.tbl"
    write_grain_table(source, table, STRONG)
    simplify_video(source, simplified := tmp_path / "clean.y4m", STRONG)
    depth = f"--bit-depth={kind.get('depth', 8)}"
    stream = encode(simplified, tmp_path / "out.ivf", depth, f"--film-grain-table={table}")
    for removed, decoded in removed_and_decoded(source, simplified, stream):
        assert removed[0][2] > 1.2 * removed[0][0] > 0
        assert decoded[0] == pytest.approx(removed[0], rel=0.15)
        assert decoded[1] == pytest.approx(removed[1], abs=0.1)


def rows(table):
    magic, entry, *lines = table.read_text().splitlines()
    assert (magic, entry.split()[:2]) == ("filmgrn1", ["E", "0"])
    return {name: [*map(int, values)] for name, *values in map(str.split, lines)}


@pytest.mark.parametrize("planes", [1, 3])
def test_the_table_keeps_to_the_limits_of_the_format(planes, tmp_path):
    source = grainy_clip(tmp_path / "in.y4m", blur=3, planes=planes)
    done = CliRunner().invoke(grain, [str(source), str(tmp_path / "a.tbl")], catch_exceptions=False)
    assert "grain with a deviation of Y " in done.stdout
    table = rows(tmp_path / "a.tbl")
    lag, coefficient_shift, grain_shift, scaling_shift, *_ = table["p"]
    assert (lag, len(table["p"])) == (3, 12)
    assert (6 <= coefficient_shift <= 9, grain_shift <= 3, 8 <= scaling_shift <= 11) == (True,) * 3
    for name, most in (("Y", 14), ("Cb", 10 * (planes > 1)), ("Cr", 10 * (planes > 1))):
        count, *points = table[f"s{name}"]
        assert len(points) == 2 * count <= 2 * most
        assert points[::2] == sorted(set(points[::2]))
        assert all(0 <= value <= 255 for value in points)
        assert len(table[f"c{name}"]) == 24 + (name != "Y")
        assert all(-128 <= value <= 127 for value in table[f"c{name}"])


def test_a_clean_video_gets_no_grain_and_a_warning(tmp_path):
    source = grainy_clip(tmp_path / "in.y4m", strength=0)
    [warning] = write_grain_table(source, tmp_path / "a.tbl").warnings
    assert "next to nothing" in warning
    assert not any(rows(tmp_path / "a.tbl")["sY"][2::2])
    with pytest.raises(InputError, match="is the input"):
        write_grain_table(source, source, overwrite=True)
