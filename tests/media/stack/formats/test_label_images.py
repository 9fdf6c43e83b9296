import numpy as np
import pytest
import zarr
from ome_zarr_models import v04, v05

from streamlev.media.stack import open_labelled, plan_writer
from tests.support.formats import samples


@pytest.mark.parametrize(("version", "models"), [("0.4", v04), ("0.5", v05)])
@pytest.mark.parametrize("categorical", [False, True])
def test_only_labels_are_written_as_a_label_image(tmp_path, version, models, categorical):
    array, location = samples((6, 7)), str(tmp_path / "out.ome.zarr")
    stack = open_labelled(array).derived(array, categorical=categorical)
    writer = plan_writer(stack, location, ome_zarr_version=version)
    written = writer.create(location)(np.s_[0:6, 0:7], array)
    assert not list(writer.later_copies(location))
    writer.finish(location, [written.measured])
    group = zarr.open_group(location, mode="r")
    assert ("image-label" in group.attrs.get("ome", group.attrs)) == categorical
    (models.ImageLabel if categorical else models.Image).from_zarr(group)
