"""NPY. Calibration, which the format lacks, follows the image as a second array that `np.load` ignores."""

import json
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .calibration import pair, size
from .errors import ContentError
from .image import Image, check_size, check_type, full_scale_of, native, plain_axes

_MARK = "torchoptics"
_VERSION = 1


def read(path: Path, max_pixels: int) -> Image:
    """Read an array of real numbers. Nothing is unpickled."""
    with path.open("rb") as file:
        shape, dtype = _header(file)
        check_type(dtype)
        if len(shape) < 2:
            raise ContentError(f"an array of shape {shape} is no image. Save one of shape (..., H, W).")
        check_size(shape, max_pixels)
        file.seek(0)
        data = native(np.lib.format.read_array(file, allow_pickle=False))
        notes = _notes(file)
    scale = full_scale_of(data.dtype)
    if notes:
        sizes: dict[str, Any] = {
            name: pair(*map(size, notes[name]))
            for name in ("pixel_size", "angular_pixel_size")
            if notes[name]
        }
        return Image(data, notes["axes"], scale, z_step=size(notes["z_step"]), **sizes)
    if not _channels_last(shape):
        return Image(data, plain_axes(data.ndim), scale)
    data = np.moveaxis(data, -1, 0)
    if len(data) == 1:
        return Image(data[0], "YX", scale)
    if len(data) == 4 and dtype == np.uint8:
        return Image(data[:3], "SYX", scale, alpha=data[3:])
    return Image(data, "SYX" if len(data) == 3 else "CYX", scale)


def _header(file: BinaryIO) -> tuple[tuple[int, ...], np.dtype]:
    first = np.lib.format.read_magic(file) == (1, 0)
    parse = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = parse(file)
    return shape, dtype


def _notes(file: BinaryIO) -> dict[str, Any] | None:
    """The calibration after the image, or None if nothing or some other array follows it."""
    try:
        shape, dtype = _header(file)
        notes = json.loads(file.read(4096)) if shape == () and dtype.kind == "S" else None
    except (ValueError, EOFError):
        return None
    return notes if isinstance(notes, dict) and _MARK in notes else None


def _channels_last(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and shape[2] <= 4 < min(shape[:2])


def write(path: Path, image: Image) -> None:
    """Write the array, and its calibration if it has any."""
    sizes = {name: getattr(image, name) for name in ("pixel_size", "angular_pixel_size", "z_step")}
    with path.open("wb") as file:
        np.save(file, image.data, allow_pickle=False)
        if any(sizes.values()) or image.axes.lstrip("Q") != "YX" or _channels_last(image.data.shape):
            np.save(file, np.bytes_(json.dumps({_MARK: _VERSION, "axes": image.axes, **sizes})))
