"""Inputs for the tests, written by other libraries or by hand."""

import numpy as np
import tifffile
import zarr

AXIS_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}


def noise(shape, dtype="uint8", seed=0):
    generator, dtype = np.random.default_rng(seed), np.dtype(dtype)
    if dtype.kind == "b":
        return generator.random(shape) < 0.5
    if dtype.kind == "f":
        return generator.normal(0, 50, shape).astype(dtype)
    limits = np.iinfo(dtype)
    return generator.integers(max(limits.min, -30000), min(limits.max, 60000), shape).astype(dtype)


def write_tiff(path, samples, **options):
    tifffile.imwrite(path, samples, **{"photometric": "minisblack", **options})
    return path


def write_ngff(path, levels, axes, version="0.5", scale=None, ome=(), **array_options):
    """An OME-Zarr image with one array for each of `levels`."""
    zarr_format = 2 if version == "0.4" else 3
    scale = np.array(scale or [1.0] * len(axes))
    datasets = []
    group = zarr.create_group(path, zarr_format=zarr_format)
    for number, samples in enumerate(levels):
        names = {"dimension_names": list(axes)} if zarr_format == 3 else {}
        group.create_array(f"s{number}", data=samples, **names, **array_options)
        size = scale * np.round(np.divide(levels[0].shape, samples.shape))
        transform = {"type": "scale", "scale": size.tolist()}
        datasets.append({"path": f"s{number}", "coordinateTransformations": [transform]})
    units = {"space": {"unit": "micrometer"}, "time": {"unit": "second"}, "channel": {}}
    described = [{"name": a, "type": AXIS_TYPES[a], **units[AXIS_TYPES[a]]} for a in axes]
    stamp = {"version": version} if version == "0.4" else {}
    multiscales = [{"name": "made", "axes": described, "datasets": datasets, **stamp}]
    set_ome(group, {"multiscales": multiscales, **dict(ome)})
    return path


def set_ome(group, ome):
    is_old = group.metadata.zarr_format == 2
    group.attrs.update(ome if is_old else {"ome": {"version": "0.5", **ome}})


def write_ome_set(folder, samples, companion=False):
    """One file for each plane of a ZYX array. Only the first, or a companion, has the metadata."""
    names = [f"part_{z}.ome.tif" for z in range(len(samples))]
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{name}">urn:uuid:{z}</UUID></TiffData>'
        for z, name in enumerate(names)
    )
    depth, height, width = samples.shape
    whole = (
        f'<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="{samples.dtype}"'
        f' SizeX="{width}" SizeY="{height}" SizeZ="{depth}" SizeC="1" SizeT="1"'
        f' PhysicalSizeZ="3"><Channel ID="Channel:0:0"/>{planes}</Pixels></Image>'
    )
    root = (
        '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{}">{}</OME>'
    )
    folder.mkdir()
    holder = "set.companion.ome" if companion else names[0]
    if companion:
        (folder / holder).write_text(root.format("companion", whole))
    for z, name in enumerate(names):
        body = whole if name == holder else f'<BinaryOnly MetadataFile="{holder}"/>'
        write_tiff(folder / name, samples[z], description=root.format(z, body), metadata=None)
    return [folder / name for name in names]
