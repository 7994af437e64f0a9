"""JPEG, which is read only."""

import struct
from pathlib import Path

import numpy as np

from ...core.extras import require
from ..containers import from_samples
from ..image import ORIENTATION, Image, Request, check_size, exif_orientation, upright

_FRAME_MARKERS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}


def read(path: Path, request: Request) -> Image:
    """Read a gray, colour or CMYK JPEG."""
    try:
        picture = require("PIL.JpegImagePlugin", "io").JpegImageFile(path)
    except SyntaxError as error:
        if "-bit layers" not in str(error):
            raise
        return _read_deep(path.read_bytes(), request.max_pixels)
    with picture:
        check_size(picture.size[::-1], request.max_pixels)
        pixels = np.array(picture.convert("RGB") if picture.mode == "CMYK" else picture)
        return upright(from_samples(pixels, 255.0), exif_orientation(picture))


def _read_deep(raw: bytes, max_pixels: int) -> Image:
    """Read 12-bit and lossless 16-bit JPEG, which Pillow cannot, with imagecodecs."""
    at, exif = 2, require("PIL.Image", "io").Exif()
    while raw[at + 1] not in _FRAME_MARKERS:
        end = at + 2 + int.from_bytes(raw[at + 2 : at + 4], "big")
        if raw.startswith(b"Exif\0\0", at + 4):
            exif.load(raw[at + 4 : end])
        at = end
    bits, height, width = struct.unpack_from(">BHH", raw, at + 4)
    check_size((height, width), max_pixels)
    if b"\xff\xd9" not in raw[at:]:  # the decoder would make up the missing rows
        raise EOFError("it ends early")
    pixels = require("imagecodecs", "io").jpeg_decode(raw)
    return upright(from_samples(pixels, 2.0**bits - 1), exif.get(ORIENTATION))
