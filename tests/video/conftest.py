import pytest

from tests.video.support import TONE, make, needs_ffmpeg


def pytest_itemcollected(item):
    item.add_marker(needs_ffmpeg)


@pytest.fixture(scope="session")
def clip(tmp_path_factory):
    """Half a second of H.264 with AAC sound. Tests must not change it."""
    return make(tmp_path_factory.mktemp("clip") / "clip.mp4", *TONE)
