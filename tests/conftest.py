import gc
import os
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from streamlev import Recipe, Resources, markers, measure_noise, simplify_video
from streamlev.jobs.batch.launch import start_cluster
from tests.support.jobs import STACK_RECIPE, VIDEO_RECIPE, make_clip, make_stack, read_stack
from tests.support.oracle import plain_level
from tests.support.videos import TONE, make
from tests.tiers import mark_slow

# The first example of a test may compile a kernel, so no deadline can hold.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    mark_slow(items)


def pytest_collection_finish():
    # Scoring VMAF collects garbage, which would search every library that the suite has loaded.
    gc.freeze()


@pytest.fixture(scope="session")
def corpus():
    folder = os.environ.get("STREAMLEV_CORPUS")
    if not folder or not Path(folder).is_dir():
        pytest.skip("STREAMLEV_CORPUS does not name the corpus")
    return Path(folder)


@pytest.fixture(scope="module")
def scheduler():
    """The address of a `LocalCluster` with two worker processes, as a job would start it."""
    with start_cluster(Resources(workers=2), None) as address:
        yield address


@pytest.fixture(scope="session")
def stack(tmp_path_factory):
    """A stack, a recipe without a slope, and the leveling by the definition."""
    path = tmp_path_factory.mktemp("stack") / "in.zarr"
    volume = make_stack(path)
    expected = plain_level(volume, markers.gaussian(volume, STACK_RECIPE.sigma))
    return SimpleNamespace(path=path, recipe=STACK_RECIPE, expected=expected)


@pytest.fixture(scope="session", params=["flat", "denoise"])
def any_stack(request, stack):
    """`stack`, and the same with the `denoise` preset, whose chunks go straight to the output."""
    if request.param == "flat":
        return stack
    volume = read_stack(stack.path)
    [slope] = measure_noise(volume).slopes
    expected = plain_level(volume, markers.denoised(volume), slope=slope)
    return SimpleNamespace(path=stack.path, recipe=Recipe(preset="denoise"), expected=expected)


@pytest.fixture(scope="session")
def clip(tmp_path_factory):
    """Half a second of H.264 with AAC sound. Tests must not change it."""
    return make(tmp_path_factory.mktemp("clip") / "clip.mp4", *TONE)


@pytest.fixture(scope="session")
def long_clip(tmp_path_factory):
    """A clip of six segments, and its output from an undisturbed run on threads."""
    folder = tmp_path_factory.mktemp("clip")
    path, expected = make_clip(folder / "in.mp4"), folder / "expected.mp4"
    simplify_video(path, expected, VIDEO_RECIPE)
    return SimpleNamespace(path=path, expected=expected)
