"""JPEG, which is read only."""

from pathlib import Path

from ..core.extras import require
from . import pillow
from .errors import ContentError
from .image import Image, check_size, upright


def read(path: Path, max_pixels: int) -> Image:
    """Read an 8-bit gray, colour or CMYK JPEG."""
    try:
        picture = require("PIL.JpegImagePlugin", "io").JpegImageFile(path)
    except SyntaxError as error:
        if "-bit layers" in str(error):
            raise ContentError(
                "Pillow cannot decode JPEG with more than 8 bits. Export the image as TIFF or PNG."
            ) from None
        raise
    with picture:
        check_size(picture.size[::-1], max_pixels)
        data = pillow.decode(picture.convert("RGB") if picture.mode == "CMYK" else picture)
        image = Image(data, "SYX", 255.0) if len(data) == 3 else Image(data[0], "YX", 255.0)
        return upright(image, pillow.orientation(picture))
