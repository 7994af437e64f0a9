"""BMP, through Pillow. It is read only."""

from pathlib import Path

import numpy as np

from ...core.extras import require
from ..containers import from_samples
from ..image import Image, Request, apply_palette, check_size, full_scale_of


def read(path: Path, request: Request) -> Image:
    """Read a gray, colour or palette bitmap."""
    with require("PIL.BmpImagePlugin", "io").BmpImageFile(path) as picture:
        check_size(picture.size[::-1], request.max_pixels)
        data = np.array(picture)
        if picture.mode == "P":
            data = apply_palette(data, np.array(picture.getpalette(), np.uint8).reshape(-1, 3).T)
            return Image(data, "SYX"[-data.ndim :], 255.0)
        if picture.mode == "1":  # Pillow stores True as 255
            data = data.view(np.uint8) > 0
        return from_samples(data, full_scale_of(data.dtype), has_alpha=picture.mode == "RGBA")
