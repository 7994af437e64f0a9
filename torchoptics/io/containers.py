"""Choosing one image of a file that holds several, and putting its axes in our order."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .errors import ContentError, NoImageError
from .image import Image, Request, check_size, check_type, full_scale_of, native, plain_axes

Shape = tuple[int, ...]
_MOST_LISTED = 20


def natural(name: str) -> list[Any]:
    """A key that sorts `z2` before `z10`."""
    return [int(part) if n % 2 else part for n, part in enumerate(re.split(r"([0-9]+)", name.casefold()))]


def is_plane(shape: Shape) -> bool:
    """Whether an array of this shape may be an image, as opposed to a number or a list."""
    return sum(n > 1 for n in shape) >= 2


def choose(images: Sequence[tuple[str, Shape]], request: Request) -> int:
    """Which of these names and shapes is asked for. Its size is checked, so call this before decoding."""
    if not images:
        raise NoImageError("it holds no image: no array of numbers with rows and columns. Use another file.")
    names, index = [name for name, _ in images], request.wanted
    numbered = not all(name.isdigit() for name in names)
    labels = [f"{n} or {name!r}" if numbered else name for n, name in enumerate(names)]
    entries = [f"{label} ({' × '.join(map(str, x[1]))})" for label, x in zip(labels, images, strict=True)]
    listing = ", ".join(entries[:_MOST_LISTED]) + (", ..." if len(entries) > _MOST_LISTED else "")
    if index is None:
        if len(images) > 1:
            raise ContentError(f"it holds {len(images)} images: {listing}. Choose one with index=.")
        matches = [0]
    elif numbered and not isinstance(index, str):
        matches = [n for n in range(len(names)) if n == index]
    else:
        matches = [n for n, name in enumerate(names) if name == str(index).strip("/")]
    if len(matches) != 1:
        raise ContentError(f"index={index!r} names no single image of this file. Choose from {listing}.")
    check_size(images[matches[0]][1], request.max_pixels)
    return matches[0]


def from_axes(data: np.ndarray, axes: Sequence[str], **known: Any) -> Image:
    """An image from an array whose axes are named, in any order. Leading axes of length 1 are dropped.

    A scan without rows, such as one in x and z, gets a `Y` axis of length 1.
    """
    check_type(data.dtype)
    kept = [n for n, axis in enumerate(axes) if data.shape[n] > 1 or axis in ("Y", "X")]
    names = [axes[n] for n in kept]
    missing = [axis for axis in "YX" if axis not in names]
    data, names = data.reshape([data.shape[n] for n in kept] + [1] * len(missing)), names + missing
    tail = "SYX" if "S" in names and data.shape[names.index("S")] == 3 else "YX"
    data = np.moveaxis(data, [names.index(axis) for axis in tail], range(-len(tail), 0))
    lead = "".join(axis if axis in ("T", "Z", "C") else "Q" for axis in names if axis not in set(tail))
    if "Z" not in lead:
        known.pop("z_step", None)
    return Image(native(data), lead + tail, full_scale_of(data.dtype), **known)


def from_array(data: np.ndarray, **known: Any) -> Image:
    """An image from an array whose axes are not named. A few values in the last of three are channels."""
    check_type(data.dtype)
    data, scale = native(data), full_scale_of(data.dtype)
    if channels_last(data.shape):
        return from_samples(data, scale, has_alpha=data.shape[2] == 4 and data.dtype == np.uint8, **known)
    return Image(data, plain_axes(data.ndim, z_step=known.get("z_step")), scale, **known)


def from_samples(pixels: np.ndarray, full_scale: float, has_alpha: bool = False, **known: Any) -> Image:
    """An image from `(H, W)` or `(H, W, samples)`, as decoders give it. Three samples are colours."""
    samples = np.atleast_3d(pixels).transpose(2, 0, 1)
    data, alpha = (samples[:-1], samples[-1:]) if has_alpha else (samples, None)
    if len(data) == 1:
        return Image(data[0], "YX", full_scale, alpha=None if alpha is None else alpha[0], **known)
    return Image(data, "SYX" if len(data) == 3 else "CYX", full_scale, alpha=alpha, **known)


def channels_last(shape: Shape) -> bool:
    """Whether `from_array` takes this shape for `(H, W, C)`."""
    return len(shape) == 3 and shape[2] <= 4 < min(shape[:2])
