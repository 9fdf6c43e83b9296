import json
import os
import subprocess

import numpy as np
import pytest
from click.testing import CliRunner

import streamlev
from streamlev.cli import streamlev as command
from tests.support.command import COMMAND, ROOT, run_cli, run_python


def test_help_loads_nothing_heavy():
    code = """
import sys
from streamlev.cli import streamlev
streamlev.main(["--help"], standalone_mode=False)
print("loaded:", *{"av", "dask", "numba", "numpy", "rich", "zarr"} & sys.modules.keys())
"""
    lines = run_python(code).stdout.splitlines()
    assert lines[-1] == "loaded:"
    assert sum(line.split()[:1] in (["video"], ["binarize"]) for line in lines) == 2


def test_help_cuts_no_verb_short():
    _, verbs = CliRunner().invoke(command, ["--help"], terminal_width=78).stdout.split("Commands:")
    assert "..." not in verbs


def test_version():
    assert run_cli("--version").stdout == f"streamlev {streamlev.__version__}\n"


def test_every_public_name_loads():
    assert all(getattr(streamlev, name) for name in streamlev.__all__)
    assert not hasattr(streamlev, "levle")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["video", "a.mp4"], "Missing argument"),
        (["video", "a.mp4", "b.mp4", "--slop", "1"], "--slope"),
        (["stack", "a.tif", "b.tif", "--slope", "-1"], "slope must be"),
        (["stack", "a.tif", "b.tif", "--sigma", ""], "sigma must be"),
    ],
)
def test_wrong_usage_is_one_line_and_status_2(arguments, cause):
    done = run_cli(*arguments)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert cause in done.stderr


def test_verify_counts_and_places_what_breaks_the_rule(tmp_path):
    reference = np.zeros((4, 5, 6), np.uint8)
    result = reference.copy()
    result[2, 3, 1] = result[3, 0, 0] = 5
    files = [str(tmp_path / "in.npy"), str(tmp_path / "out.npy")]
    np.save(files[0], reference)
    np.save(files[1], result)

    def verify(*options):
        done = CliRunner().invoke(command, ["verify", *files, *options], standalone_mode=False)
        return done.return_value, done.stdout

    status, text = verify()
    assert status == 1
    assert "2 of 120 samples break the rule at slope 0; the first is at z 2, y 3, x 1" in text
    assert verify("--slope", "5")[0] == 0
    status, text = verify("--slope", "5", "--max-error", "4", "--json")
    assert (status, json.loads(text)["moved_too_far"]["count"]) == (1, 2)


def test_verify_lists_its_warnings_in_the_summary(tmp_path):
    np.save(file := str(tmp_path / "in.npy"), np.zeros((5, 6, 3), np.uint8))
    done = CliRunner().invoke(command, ["verify", file, file, "--json"])
    [warning] = json.loads(done.stdout)["warnings"]
    assert "--axes YXS" in warning
    assert done.stderr == f"streamlev: warning: {warning}\n"


def test_a_terminal_shows_speed_and_time_left_and_a_pipe_shows_nothing(tmp_path):
    pty = pytest.importorskip("pty")
    job = ["video", ROOT / "sample_data/street.mp4", tmp_path / "out.y4m", "--overwrite"]
    assert "\x1b" not in run_cli(*job, "--duration", 0.2).stderr
    terminal, child = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    with subprocess.Popen([*COMMAND, *job], stdout=child, stderr=child, env=environment):
        os.close(child)
        shown = b"".join(iter(lambda: _read(terminal), b""))
    os.close(terminal)
    assert all(part in shown for part in (b" frames, ", b"/s", b"0:00:"))


def _read(terminal):
    try:
        return os.read(terminal, 65536)
    except OSError:  # Linux reports the other end's closing as an error.
        return b""


def test_kernels_compile_once_and_say_so_even_with_no_usable_home(tmp_path):
    code = """
import logging, numpy as np
from streamlev.morphology.error_bound import clip_error
logging.basicConfig(level="INFO")
clip_error(np.zeros(64, "u1"), np.ones(64, "u1"), 0)
"""
    nowhere = f"{os.devnull}/home"
    environment = {"HOME": nowhere, "XDG_CACHE_HOME": nowhere, "NUMBA_CACHE_DIR": nowhere}
    first, second = (run_python(code, **environment, TMPDIR=str(tmp_path)) for _ in range(2))
    assert first.stderr.count("compiling") == 1
    assert second.stderr == ""


def test_cached_kernels_that_allocate_load_after_those_that_do_not():
    code = """
import logging, numpy as np, streamlev
logging.basicConfig(level="INFO")
ramp = np.arange(64, dtype="u1")
print(streamlev.level(ramp, ramp).sum(), streamlev.flat_zones(ramp // 8).max())
"""
    first, second = (run_python(code) for _ in range(2))
    assert (first.stdout, second.stdout, second.stderr) == ("2016 8\n", "2016 8\n", "")
