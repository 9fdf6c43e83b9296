"""A pydicom plugin that decodes with imagecodecs.

Archives often hold lossless JPEG, for which pydicom's own plugins need GDCM or a GPL library.
"""

from contextlib import suppress
from typing import Any

import imagecodecs
from pydicom import uid
from pydicom.pixels import get_decoder

_DECODERS: dict[str, Any] = {
    uid.JPEGExtended12Bit: imagecodecs.jpeg8_decode,
    uid.JPEGLossless: imagecodecs.jpeg8_decode,
    uid.JPEGLosslessSV1: imagecodecs.jpeg8_decode,
    uid.JPEGLSLossless: imagecodecs.jpegls_decode,
    uid.JPEGLSNearLossless: imagecodecs.jpegls_decode,
    uid.JPEG2000Lossless: imagecodecs.jpeg2k_decode,
    uid.JPEG2000: imagecodecs.jpeg2k_decode,
    uid.HTJ2KLossless: imagecodecs.jpeg2k_decode,
    uid.HTJ2KLosslessRPCL: imagecodecs.jpeg2k_decode,
    uid.HTJ2K: imagecodecs.jpeg2k_decode,
}


def register_codecs() -> None:
    for syntax in _DECODERS:
        # pydicom refuses a plugin that it already has.
        with suppress(ValueError):
            get_decoder(syntax).add_plugin("streamlev", (__name__, "decode_frame"))


def is_available(syntax: str) -> bool:
    """pydicom asks this of every plugin."""
    return syntax in _DECODERS


def decode_frame(coded: bytes, runner: Any) -> bytes:
    decode = _DECODERS[runner.transfer_syntax]
    # pydicom converts colours itself, by the file's photometric interpretation.
    is_color_jpeg = decode is imagecodecs.jpeg8_decode and runner.samples_per_pixel == 3
    frame = decode(coded, colorspace="RGB", outcolorspace="RGB") if is_color_jpeg else decode(coded)
    runner.set_option("planar_configuration", 0)
    return bytes(frame.astype(runner.pixel_dtype))
