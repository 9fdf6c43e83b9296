from types import SimpleNamespace

import pytest

from streamlev import markers, simplify_video
from streamlev.jobs.batch.clusters import start_cluster
from streamlev.resources import Resources
from tests.cluster.support import STACK_RECIPE, VIDEO_RECIPE, make_clip, make_stack
from tests.support import plain_level


@pytest.fixture(scope="package")
def scheduler():
    """The address of a `LocalCluster` with two worker processes, as a job would start it."""
    with start_cluster(Resources(workers=2), None) as address:
        yield address


@pytest.fixture(scope="package")
def stack(tmp_path_factory):
    """A stack, and its leveling by the definition."""
    path = tmp_path_factory.mktemp("stack") / "in.zarr"
    volume = make_stack(path)
    expected = plain_level(volume, markers.gaussian(volume, STACK_RECIPE.sigma))
    return SimpleNamespace(path=path, expected=expected)


@pytest.fixture(scope="package")
def clip(tmp_path_factory):
    """A clip of six segments, and its output from an undisturbed run on threads."""
    folder = tmp_path_factory.mktemp("clip")
    path, expected = make_clip(folder / "in.mp4"), folder / "expected.mp4"
    simplify_video(path, expected, VIDEO_RECIPE)
    return SimpleNamespace(path=path, expected=expected)
