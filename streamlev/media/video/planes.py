"""Converting between PyAV frames and NumPy planes, without changing the bit depth."""

from dataclasses import dataclass
from functools import cache
from typing import Self

import av
import numpy as np
from av.video.format import names as pixel_format_names
from av.video.plane import VideoPlane
from av.video.reformatter import ColorRange, Colorspace, Interpolation, VideoReformatter

from streamlev.arrays import Array, Planes

_DEPTHS = (8, 9, 10, 12, 14, 16)
_SUBSAMPLINGS = {
    (1, 1): "444",
    (2, 1): "422",
    (2, 2): "420",
    (1, 2): "440",
    (4, 1): "411",
    (4, 4): "410",
}
_SAME_ON_EVERY_PROCESSOR = (
    Interpolation.BICUBIC
    | Interpolation.ACCURATE_RND
    | Interpolation.BITEXACT
    | Interpolation.FULL_CHR_H_INT
    | Interpolation.FULL_CHR_H_INP
)


@cache
def bit_depth(pixel_format: str) -> int:
    return max(component.bits for component in av.VideoFormat(pixel_format).components)


def is_float(pixel_format: str) -> bool:
    return "f16" in pixel_format or "f32" in pixel_format


@cache
def has_alpha(pixel_format: str) -> bool:
    described = av.VideoFormat(pixel_format)
    return described.has_palette or len(described.components) in (2, 4)


@cache
def is_rgb(pixel_format: str) -> bool:
    described = av.VideoFormat(pixel_format)
    return described.is_rgb or described.has_palette or pixel_format.startswith("xyz")


@cache
def is_grey(pixel_format: str) -> bool:
    return not is_rgb(pixel_format) and len(av.VideoFormat(pixel_format).components) < 3


@cache
def subsampling(pixel_format: str) -> tuple[int, int]:
    """How many pixels share one chroma sample, across and down."""
    described = av.VideoFormat(pixel_format)
    return 4 // described.chroma_width(4), 4 // described.chroma_height(4)


@cache
def planar_format(pixel_format: str) -> str:
    """The format that holds the same samples, one component to a plane, in at most 16 bits."""
    alpha = "a" * has_alpha(pixel_format)
    if is_rgb(pixel_format):
        family = f"gbr{alpha}p"
    elif is_grey(pixel_format) and alpha:
        # FFmpeg has no planar form of these, so `_split` views the interleaved samples.
        return "ya8" if bit_depth(pixel_format) == 8 else "ya16le"
    elif is_grey(pixel_format):
        family = "gray"
    else:
        family = f"yuv{alpha}{_SUBSAMPLINGS[subsampling(pixel_format)]}p"
    least = min(bit_depth(pixel_format), _DEPTHS[-1])
    names = (family if depth == 8 else f"{family}{depth}le" for depth in _DEPTHS if depth >= least)
    return next(name for name in names if name in pixel_format_names)


@dataclass(frozen=True)
class PlaneLayout:
    """How a frame is cut into planes. An interlaced frame's two fields are separate planes."""

    width: int
    height: int
    pixel_format: str
    interlaced: bool = False

    @classmethod
    def of(cls, frame: av.VideoFrame, *, interlaced: bool = False) -> Self:
        """The layout that holds the frame's own samples."""
        return cls(frame.width, frame.height, planar_format(frame.format.name), interlaced)

    @property
    def depth(self) -> int:
        return bit_depth(self.pixel_format)

    @property
    def frame_bytes(self) -> int:
        bits = av.VideoFormat(self.pixel_format).padded_bits_per_pixel
        return self.width * self.height * bits // 8

    @property
    def components(self) -> str:
        """A letter for each component but alpha, in the order of the planes."""
        return "GBR" if is_rgb(self.pixel_format) else "Y" if is_grey(self.pixel_format) else "YUV"

    @property
    def fields(self) -> int:
        """Planes for each component: 2 if interlaced, unless the chroma has only one row."""
        return 2 if self.interlaced and self.height > subsampling(self.pixel_format)[1] else 1


class Converter:
    """Changes a frame's size or format if it must, in the same way on every machine."""

    def __init__(self) -> None:
        self._reformatter = VideoReformatter()

    def convert(
        self, frame: av.VideoFrame, width: int, height: int, pixel_format: str
    ) -> av.VideoFrame:
        source = frame.format.name
        # A yuvj format is its yuv twin under another name, with the range in the frame's tags.
        is_same_format = source.replace("yuvj", "yuv") == pixel_format
        if is_same_format and (frame.width, frame.height) == (width, height):
            return frame
        leaves_rgb = is_rgb(source) and not is_rgb(pixel_format)
        if leaves_rgb:
            target_range = ColorRange.MPEG
        elif is_rgb(pixel_format) or is_grey(source) or "yuvj" in source:
            target_range = ColorRange.JPEG
        else:
            target_range = ColorRange(frame.color_range)
        return self._reformatter.reformat(
            frame,
            width,
            height,
            pixel_format,
            src_color_range=ColorRange.JPEG if is_grey(source) else None,
            dst_colorspace=Colorspace.ITU709 if leaves_rgb else None,
            dst_color_range=target_range,
            interpolation=_SAME_ON_EVERY_PROCESSOR,
            threads=1,
        )

    def split(self, frame: av.VideoFrame, layout: PlaneLayout) -> tuple[Planes, Array | None]:
        """The colour planes and the alpha plane: views of the frame if it has this layout."""
        planar = self.convert(frame, layout.width, layout.height, layout.pixel_format)
        return _split(planar, layout)


def to_planes(frame: av.VideoFrame, *, interlaced: bool = False) -> Planes:
    """The frame's own colour planes, as `PlaneLayout.of` cuts them. Do not write to them."""
    return Converter().split(frame, PlaneLayout.of(frame, interlaced=interlaced))[0]


def to_frame(
    planes: Planes,
    layout: PlaneLayout,
    alpha: Array | None = None,
    into: av.VideoFrame | None = None,
) -> av.VideoFrame:
    """A frame with these samples: a new one, or `into`, which keeps its side data."""
    frame = into or av.VideoFrame(layout.width, layout.height, layout.pixel_format)
    frame.make_writable()
    targets, alpha_target = _split(frame, layout)
    for target, plane in zip(targets, planes, strict=True):
        target[...] = plane
    if alpha_target is not None:
        alpha_target[...] = (1 << layout.depth) - 1 if alpha is None else alpha
    return frame


def weave(planes: Planes, layout: PlaneLayout) -> Planes:
    """One plane a component, with the fields interleaved again."""
    if layout.fields == 1:
        return planes
    count = len(layout.components)
    woven = []
    for top, bottom in zip(planes[:count], planes[count:], strict=True):
        whole = np.empty((len(top) + len(bottom), top.shape[1]), top.dtype)
        whole[0::2], whole[1::2] = top, bottom
        woven.append(whole)
    return tuple(woven)


def _split(frame: av.VideoFrame, layout: PlaneLayout) -> tuple[Planes, Array | None]:
    dtype = np.dtype(np.uint8 if layout.depth == 8 else "<u2")
    if layout.pixel_format.startswith("ya"):
        pairs = _view(frame.planes[0], dtype, samples_per_pixel=2)
        views = [pairs[:, 0::2], pairs[:, 1::2]]
    else:
        views = [_view(plane, dtype) for plane in frame.planes]
    alpha = views.pop() if has_alpha(layout.pixel_format) else None
    fields = layout.fields
    return tuple(view[field::fields] for field in range(fields) for view in views), alpha


def _view(plane: VideoPlane, dtype: np.dtype[np.generic], samples_per_pixel: int = 1) -> Array:
    shape, strides = (
        (plane.height, plane.width * samples_per_pixel),
        (abs(plane.line_size), dtype.itemsize),
    )
    rows: Array = np.ndarray(shape, dtype, memoryview(plane), strides=strides)
    return rows if plane.line_size > 0 else rows[::-1]


def exceeds_unit_range(frame: av.VideoFrame) -> bool:
    """Whether a frame of floats has samples outside 0 to 1, which integer formats clip."""
    name = frame.format.name
    if not is_float(name):
        return False
    dtype = np.dtype(f"{'>' if frame.format.is_big_endian else '<'}f{bit_depth(name) // 8}")
    per_pixel = len(frame.format.components) // len(frame.planes)
    views = (_view(plane, dtype, per_pixel) for plane in frame.planes)
    return not all(view.min() >= 0 and view.max() <= 1 for view in views)


def is_opaque(alpha: Array | None, layout: PlaneLayout) -> bool:
    # Widening eight bits of alpha can leave the low bits clear.
    return alpha is None or int(alpha.min()) >> (layout.depth - 8) == 255
