"""One frame before and after, and what was removed, as pictures."""

import math
from dataclasses import dataclass

import numpy as np
from PIL import Image

from streamlev.arrays import Array, Planes
from streamlev.media.video.planes import Converter, PlaneLayout, to_frame, weave
from streamlev.media.video.properties import VideoProperties

REMOVED_GAIN = 8
_LARGEST = (1280, 960)


@dataclass(frozen=True)
class FramePair:
    before: Planes
    after: Planes
    layout: PlaneLayout
    properties: VideoProperties

    @property
    def change(self) -> float:
        return float(np.abs(self._removed()).mean())

    def images(self) -> dict[str, Image.Image]:
        """Upright, and cropped if large: scaling down would hide the noise."""
        removed = (128 + REMOVED_GAIN * self._removed()).round().clip(0, 255).astype(np.uint8)
        arrays = {"before": self._rgb(self.before), "after": self._rgb(self.after)}
        return {name: self._shown(array) for name, array in (arrays | {"removed": removed}).items()}

    def _removed(self) -> Array:
        """In 8-bit levels of luma."""
        before, after = (weave(planes, self.layout)[0] for planes in (self.before, self.after))
        removed: Array = np.subtract(before, after, dtype=np.float32) / 2 ** (self.layout.depth - 8)
        return removed

    def _rgb(self, planes: Planes) -> Array:
        frame = to_frame(planes, self.layout)
        self.properties.colour.tag(frame)
        return Converter().convert(frame, frame.width, frame.height, "rgb24").to_ndarray()

    def _shown(self, array: Array) -> Image.Image:
        image = Image.fromarray(array)
        width, height = map(min, image.size, _LARGEST)
        left, top = (image.width - width) // 2, (image.height - height) // 2
        image = image.crop((left, top, left + width, top + height))
        if aspect := self.properties.pixel_aspect:
            stretched = min(max(round(width * aspect), 1), 2 * _LARGEST[0])
            image = image.resize((stretched, height), Image.Resampling.NEAREST)
        if matrix := self.properties.display_matrix:
            image = image.rotate(-math.degrees(math.atan2(matrix[1], matrix[0])), expand=True)
        return image
