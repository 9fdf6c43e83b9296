"""What OME-XML says beyond the layout of planes, which tifffile reads."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring

from streamlev.media.stack.model import Extra, Stack, is_spacing
from streamlev.media.stack.units import unit_named

SPACING_ATTRIBUTES = {
    "X": "PhysicalSizeX",
    "Y": "PhysicalSizeY",
    "Z": "PhysicalSizeZ",
    "T": "TimeIncrement",
}
_DETAILS = ("Plane", "InstrumentRef", "AnnotationRef", "ROIRef", "AcquisitionDate")


def parse(text: str | bytes | None) -> Element:
    """The root element; an empty one if there is no XML to read."""
    try:
        return fromstring(text or "<OME/>")
    except ParseError:
        return Element("OME")


def metadata_file(root: Element) -> str | None:
    """The file that describes this one, if it is a bare member of a set."""
    pointer = root.find("{*}BinaryOnly")
    return None if pointer is None else pointer.get("MetadataFile")


def _references(element: Element) -> Iterator[Element]:
    return element.iterfind(".//{*}TiffData/{*}UUID[@FileName]")


def other_files(root: Element, own_name: str) -> list[str]:
    """The other files that hold planes. A renamed file still knows itself by its UUID."""
    names = (ref.attrib["FileName"] for ref in _references(root) if ref.text != root.get("UUID"))
    return [name for name in dict.fromkeys(names) if name != own_name]


def missing_files(root: Element, path: Path) -> list[str]:
    return [name for name in other_files(root, path.name) if not (path.parent / name).is_file()]


def stored_images(root: Element, missing: Collection[str]) -> list[Element]:
    """The images that have some planes on disk."""

    def is_stored(image: Element) -> bool:
        names = {ref.attrib["FileName"] for ref in _references(image)}
        return bool(names - set(missing)) if names else image.find(".//{*}TiffData") is not None

    return list(filter(is_stored, root.iterfind("{*}Image")))


def is_renumbered(root: Element, missing: Collection[str], series: int | str) -> bool:
    """Whether that number would mean another image, since tifffile skips those with no files."""
    count = int(series) + 1 if str(series).isdecimal() else 0
    return stored_images(root, missing)[:count] != stored_images(root, ())[:count]


def described(stack: Stack, image: Element) -> Stack:
    """`stack` with the calibration and channels of an `Image` element."""
    pixels = image.find("{*}Pixels")
    assert pixels is not None
    spacing, units = {}, {}
    for letter, attribute in SPACING_ATTRIBUTES.items():
        if is_spacing(size := _number(pixels.get(attribute))):
            spacing[letter] = size
            default = "second" if letter == "T" else "micrometer"
            if unit := unit_named(pixels.get(f"{attribute}Unit", default)):
                units[letter] = unit
    stack = with_channels(replace(stack, spacing=spacing, units=units), image)
    if any(image.find(f".//{{*}}{tag}") is not None for tag in _DETAILS):
        return replace(stack, extras={**stack.extras, Extra.OME_XML: None})
    return stack


def with_channels(stack: Stack, image: Element) -> Stack:
    channels = image.findall("{*}Pixels/{*}Channel")
    if len(channels) != stack.sizes.get("C", 1):
        return stack
    names = tuple(channel.get("Name", "") for channel in channels)
    rgba = [channel.get("Color", "") for channel in channels]
    if all(color.removeprefix("-").isdecimal() for color in rgba):
        colors = tuple(f"{int(color) >> 8 & 0xFFFFFF:06X}" for color in rgba)
        stack = replace(stack, channel_colors=colors)
    return replace(stack, channel_names=names) if any(names) else stack


def _number(text: str | None) -> float:
    try:
        return float(text or 0)
    except ValueError:
        return 0
