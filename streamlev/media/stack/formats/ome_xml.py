"""Calibration, positions, channels and file sets in OME-XML. tifffile reads the plane order."""

import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import replace
from xml.etree.ElementTree import Element, ParseError, SubElement, fromstring, tostring

from streamlev.media.stack.formats.record import RECORD_KEY, with_record
from streamlev.media.stack.geometry import flipped_axes
from streamlev.media.stack.model import SPACE, Extra, Stack, is_spacing
from streamlev.media.stack.units import METRES, unit_named

SPACING_ATTRIBUTES = {
    "X": "PhysicalSizeX",
    "Y": "PhysicalSizeY",
    "Z": "PhysicalSizeZ",
    "T": "TimeIncrement",
}
_NAMESPACE = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_PIXEL_TYPES = {"bool": "bit", "float16": "float", "float32": "float", "float64": "double"}
_DETAILS = ("InstrumentRef", "ROIRef", "AcquisitionDate", "StageLabel")
_NOT_XML = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_PLANE_PLACE = re.compile(r"The[CZT]|Position[XYZ](Unit)?")


def parse(text: str | bytes | None) -> Element:
    """The root element; an empty one if there is no XML to read."""
    try:
        return fromstring(text or "<OME/>")
    except (ParseError, LookupError, ValueError):  # The last two are for a damaged encoding name.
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


def stored_images(root: Element, missing: Set[str]) -> list[Element]:
    """The images that have some planes on disk."""

    def is_stored(image: Element) -> bool:
        names = {ref.attrib["FileName"] for ref in _references(image)}
        return bool(names - missing) if names else image.find(".//{*}TiffData") is not None

    return list(filter(is_stored, root.iterfind("{*}Image")))


def records(root: Element) -> dict[str, str]:
    """The text of each of streamlev's own annotations, by its ID."""
    ours = root.iterfind(f".//{{*}}CommentAnnotation[@ID][@Namespace='{RECORD_KEY}']")
    return {each.attrib["ID"]: each.findtext("{*}Value", "") for each in ours}


def described(stack: Stack, image: Element, all_records: Mapping[str, str]) -> Stack:
    """`stack` with the calibration, position and channels of one `Image` element."""
    pixels = image.find("{*}Pixels")
    if pixels is None:
        return stack
    spacing, units = {}, {}
    for letter, attribute in SPACING_ATTRIBUTES.items():
        if is_spacing(size := _number(pixels.get(attribute))):
            spacing[letter] = size
            default = "second" if letter == "T" else "micrometer"
            if unit := unit_named(pixels.get(f"{attribute}Unit", default)):
                units[letter] = unit
    stack = with_channels(replace(stack, spacing=spacing, units=units), image)
    references = dict.fromkeys(each.get("ID", "") for each in image.iterfind(".//{*}AnnotationRef"))
    own = [all_records[reference] for reference in references if reference in all_records]
    if own:
        stack = with_record(stack, json.loads(own[0]))
    planes = pixels.findall("{*}Plane")
    origin, is_regular = _stage_position(stack, planes)
    extras = {**stack.extras, Extra.ORIGIN: origin} if any(origin.values()) else dict(stack.extras)
    if (
        not is_regular
        or len(references) > len(own)
        or any(image.find(f".//{{*}}{tag}") is not None for tag in _DETAILS)
        or not all(_PLANE_PLACE.fullmatch(name) for plane in planes for name in plane.attrib)
    ):
        extras[Extra.OME_XML] = None
    return replace(stack, extras=extras)


def _stage_position(stack: Stack, planes: Sequence[Element]) -> tuple[dict[str, float], bool]:
    """Where the first plane lies, and whether every plane's position follows from that."""
    origin, is_regular = {}, True
    for letter in SPACE:
        name, step = f"Position{letter}", stack.spacing.get(letter, 0)
        if not (placed := [plane for plane in planes if name in plane.attrib]):
            continue
        # The unit of a position defaults to "reference frame", which is no length.
        sizes = [METRES.get(unit_named(plane.get(f"{name}Unit")) or "", 0) for plane in placed]
        if not (all(sizes) and (own := METRES.get(stack.units.get(letter, "")))):
            is_regular = False
            continue
        signed = -step if letter in (flipped_axes(stack) or "") else step
        starts = [
            _number(plane.get(name)) * (size / own) - _number(plane.get(f"The{letter}")) * signed
            for plane, size in zip(placed, sizes, strict=True)
        ]
        is_steady = max(starts) - min(starts) <= step / 2
        # Outputs place slices upward from the origin, which would misplace a downward scan.
        if math.isfinite(starts[0]) and (is_steady or letter != "Z"):
            origin[letter] = starts[0]
        is_regular &= is_steady
    return origin, is_regular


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


def add_image(root: Element, name: str, stack: Stack) -> None:
    """Describe `stack` in `root` as an image whose samples are stored elsewhere."""
    number, sizes, dtype = len(root), stack.sizes, stack.array.dtype.name
    lengths = {f"Size{a}": str(sizes.get(a, sizes.get("S", 1) if a == "C" else 1)) for a in "XYZCT"}
    image = SubElement(root, "Image", ID=f"Image:{number}", Name=printable(name))
    kind = _PIXEL_TYPES.get(dtype, dtype)
    pixels = SubElement(
        image, "Pixels", lengths, ID=f"Pixels:{number}", DimensionOrder="XYZCT", Type=kind
    )
    SubElement(pixels, "MetadataOnly")


def as_text(root: Element) -> bytes:
    root.set("xmlns", _NAMESPACE)
    return bytes(tostring(root, encoding="UTF-8", xml_declaration=True))


def printable(name: str) -> str:
    """`name` without control characters, and the few others that XML forbids."""
    return _NOT_XML.sub("", name)


def _number(text: str | None) -> float:
    try:
        return float(text or 0)
    except ValueError:
        return 0
