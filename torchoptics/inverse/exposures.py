"""What differs by accident from one image of a series to the next: a gain, an offset and a small shift."""

import math
from typing import Any

import torch
from torch import Tensor

from ..functional.filter import fourier_filter
from .least_squares import State
from .linear import frequencies

SPREAD = {"gain": 0.2, "offset": 0.03, "shift": 1.0}
"""Their usual sizes: a logarithm, a share of the images' level, and pixels."""
FREE = " ".join(SPREAD)


def steady(images: Tensor) -> State:
    """No differences, for images (..., Z, H, W)."""
    each = images.new_zeros(images.shape[:-2])
    return {"gain": each, "offset": each, "shift": images.new_zeros((*each.shape, 2))}


def about_mean(values: Tensor, dim: int = -1) -> Tensor:
    """What all images share belongs to the object, so only the rest is a difference."""
    return values - values.mean(dim, keepdim=True)


def reported(state: State, level: Tensor) -> dict[str, Any]:
    """The differences as fields of a result, for images that were fitted in units of `level`."""
    gain, offset = about_mean(state["gain"]).exp(), about_mean(state["offset"]) * level[..., 0, 0]
    return {"gain": gain, "offset": offset, "shift": about_mean(state["shift"], -2)}


def expose(images: Tensor, gain: Tensor, offset: Tensor) -> Tensor:
    """`exp(gain) · images + offset`, with one gain and one offset for each image."""
    return torch.addcmul(offset[..., None, None], gain.exp()[..., None, None], images)


def ramp(shift: Tensor, size: tuple[int, ...], real: bool = False) -> Tensor:
    """The factor that moves an image by `shift` (..., 2) pixels, for its `fft2`, or `rfft2` if `real`."""
    axes = enumerate(frequencies(size, shift, real=real))
    down, across = (torch.exp(-2j * math.pi * shift[..., i, None, None] * f) for i, f in axes)
    return down * across


def moved(images: Tensor, shift: Tensor) -> Tensor:
    """Each image moved by its `shift` (..., 2) in pixels, with its mirror image coming in at the edges."""
    size = (2 * images.shape[-2], 2 * images.shape[-1])
    return fourier_filter(images, ramp(shift, size, real=True), size, "reflect")
