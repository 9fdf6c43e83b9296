import numpy as np
import pytest
import tifffile

from tests.support.noisy import balls


@pytest.fixture(scope="session")
def noisy():
    """Two channels (c, z, y, x) with very different noise."""
    scene = balls((20, 60, 70))
    photons = np.stack([20 + 60 * scene, 2000 + 9000 * scene[::-1]])
    samples = np.random.default_rng(0).poisson(photons).astype(np.uint16)
    samples.flags.writeable = False
    return samples


@pytest.fixture
def scan(noisy, tmp_path, monkeypatch):
    """An OME-TIFF of `noisy` in the current folder, with a voxel size and channel names."""
    monkeypatch.chdir(tmp_path)
    sizes = {"PhysicalSizeZ": 2.0, "PhysicalSizeY": 0.3, "PhysicalSizeX": 0.3}
    channels = {"Name": ["DAPI", "GFP"], "Color": [65535, 16711935]}
    metadata = {"axes": "CZYX", "Channel": channels, **sizes}
    tifffile.imwrite("scan.ome.tif", noisy, photometric="minisblack", metadata=metadata)
    return "scan.ome.tif"
