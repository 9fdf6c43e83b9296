"""The kernel cache, used by real processes."""

import os
import subprocess
import sys

import pytest

from streamlev.kernels.cache import source_digest
from tests.support.mutations import mutations

KERNEL = """
from streamlev.kernels.jit import lean_kernel

@lean_kernel
def first(values):
    return values[0]
"""
# With "race", it waits before each rename: two such processes have both looked at the empty cache.
CALLER = """
import sys
import numpy as np
from example import first

def pause(event, arguments):
    if event == "os.rename" and "example.first" in str(arguments[1]):
        print("renaming", flush=True)
        sys.stdin.readline()

if sys.argv[1] == "race":
    sys.addaudithook(pause)
print([int(first(np.array([40000]).astype(dtype))) for dtype in sys.argv[2:]], end=" ")
print(sum(first.stats.cache_hits.values()), "hits")
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "example.py").write_text(KERNEL)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return lambda *arguments: subprocess.Popen(
        [sys.executable, "-c", CALLER, *arguments], cwd=tmp_path, env=environment, **pipes
    )


def test_two_cold_processes_keep_their_types_apart(start):
    signed, unsigned = start("race", "int16"), start("race", "uint16")
    assert signed.stdout.readline() == unsigned.stdout.readline() == "renaming\n"
    signed.stdin.write("\n")
    signed.stdin.flush()
    signed.stdout.readline()
    unsigned.communicate()
    signed.communicate()
    assert start("alone", "uint16", "int16").communicate()[0] == "[40000, -25536] 2 hits\n"


def test_a_damaged_file_is_compiled_again(start, tmp_path):
    types = ("uint16", "int32", "uint32", "int64")
    start("alone", *types).communicate()
    empty, *others = sorted(path for path in tmp_path.glob("cache/**/*") if path.is_file())
    empty.write_bytes(b"")
    for number, path in enumerate(others):
        path.write_bytes(list(mutations(path.read_bytes(), len(others)))[number][1])
    assert start("alone", *types).communicate()[0] == f"{[40000] * 4} 0 hits\n"


@pytest.mark.parametrize(
    "statement",
    [
        "from project.kernels.deep.helper import SIZE",
        "from project.kernels.deep import (\n    other,\n    helper as renamed,\n)",
        "from project.kernels.deep.exports import SIZE",
        "from project.kernels.package import SIZE",
        "from .deep import helper",
        "from ..kernels.deep.helper import SIZE",
        "import math, project.kernels.deep.helper as helper",
        "if True:\n    from project.kernels.deep.helper import SIZE",
    ],
)
def test_the_digest_follows_every_form_of_import(tmp_path, statement):
    def digest(copy, helper="", unrelated=""):
        files = {
            "main.py": statement,
            "deep/helper.py": f"from .. import main\n{helper}",
            "deep/exports.py": "from .helper import SIZE",
            "deep/unrelated.py": unrelated,
            "package/__init__.py": "from ..deep.helper import SIZE",
        }
        folder = tmp_path / copy / "project/kernels"
        for name, text in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text)
        return source_digest(folder / "main.py", "project.kernels")

    assert digest("a") == digest("b", unrelated="SIZE = 2") != digest("c", helper="SIZE = 2")


def test_numbas_own_cache_serves_if_its_private_names_go(tmp_path):
    (tmp_path / "example.py").write_text(KERNEL)
    # numba's own users of the name come first, as they would be renamed with it.
    code = (
        "import numba.core.ccallback, numba.np.ufunc; del numba.core.caching.FunctionCache\n"
        + CALLER
    )
    command = [sys.executable, "-c", code, "alone", "int16"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    runs = [subprocess.check_output(command, cwd=tmp_path, env=environment) for _ in range(2)]
    assert [run.strip() for run in runs] == [b"[-25536] 0 hits", b"[-25536] 1 hits"]
    assert not (tmp_path / "cache/streamlev").exists()
