"""Pillow's decoders, writing into NumPy arrays without a second copy of the image."""

from typing import Any

import numpy as np

from ..core.extras import require
from .image import bands

_SHARED_MODES = {"L": "u1", "P": "u1", "I;16": "<u2"}


def decode(picture: Any) -> np.ndarray:
    """The pixels of an opened, not yet loaded Pillow image, as `(samples, H, W)`."""
    width, height = picture.size
    if picture.mode in _SHARED_MODES:
        # Pillow decodes into the memory that an image already has, and can wrap an array's as such.
        data = np.zeros((1, height, width), _SHARED_MODES[picture.mode])
        wrapper = require("PIL.Image", "io").frombuffer(
            picture.mode, picture.size, data, "raw", picture.mode, 0, 1
        )
        picture.im = wrapper.im
        picture.load()
        if wrapper.readonly and picture.im is wrapper.im:
            return data
    picture.load()
    width, height = picture.size
    sample = np.atleast_3d(np.asarray(picture.crop((0, 0, 1, 1))))
    data = np.empty((sample.shape[-1], height, width), sample.dtype)
    for rows in bands(data.shape):
        band = np.asarray(picture.crop((0, rows.start, width, rows.stop)))
        if band.dtype == bool:  # Pillow stores True as 255
            band = band.view(np.uint8) > 0
        data[:, rows] = np.atleast_3d(band).transpose(2, 0, 1)
    return data


def orientation(picture: Any) -> Any:
    """The EXIF orientation of a Pillow image."""
    return picture.getexif().get(0x0112)
