import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# The first example of a test may compile a kernel, so no deadline can hold.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_collection_finish():
    # Scoring VMAF collects garbage, which would search every library that the suite has loaded.
    gc.freeze()


@pytest.fixture(scope="session")
def corpus():
    folder = os.environ.get("STREAMLEV_CORPUS")
    if not folder or not Path(folder).is_dir():
        pytest.skip("STREAMLEV_CORPUS does not name the corpus")
    return Path(folder)
