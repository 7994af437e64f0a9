"""The Wiener filter."""

import math
from collections.abc import Sequence
from itertools import islice

import torch
from torch import Tensor

from ... import functional as F
from ...core import modes
from ...core.quantity import choice
from ...functional.padding import crop, fast_length, pad
from ..linear import conjugate_gradients, roughness
from .arguments import image_and_psf, strength

# An inverse filter reaches further than its PSF, so even a tiny PSF gets this much padding.
MIN_PADDING = 32
CONTINUATION_STEPS = 20


@modes.eager
def wiener(
    image: Tensor,
    psf: Tensor,
    *,
    regularization: float | Tensor,
    order: int = 1,
    boundary: str = "edge",
    dims: int = 2,
) -> Tensor:
    """Deconvolve with the linear filter `conj(H) / (abs(H)² + regularization · L^order)`.

    `H` is the transfer function of the PSF, and `L` is the sum of `4 sin²(π f)` over the axes, with `f` in
    cycles per pixel. This is the Wiener filter for white noise and an object whose power spectrum is
    `1 / L^order`.

    Args:
        image: The measurement, `(..., H, W)`, or `(..., D, H, W)` with `dims=3`.
        psf: Of any size, with its centre at `n // 2` on each axis. It is scaled to unit sum.
        regularization: Positive; larger is smoother. A tensor broadcasts against the leading dimensions.
        order: What is penalised: 0 the object, 1 its gradient, 2 its Laplacian. Above 0, flux is kept.
        boundary: How the image continues: as its `"edge"` pixels, as its mirror images (`"reflect"`), as
            `"zero"`, or `"periodic"`. With `"open"` it continues in the way that the filter's own model
            finds most likely, which rings least and costs about twenty times as much.
        dims: 2 for images and 3 for volumes.

    >>> psf = torch.tensor([[0.2, 0.6, 0.2]])
    >>> image = torch.tensor([[0, 0.2, 0.6, 0.2, 0]])
    >>> sharp = wiener(image, psf, regularization=1e-9, boundary="periodic")
    >>> sharp.abs().round(decimals=3)
    tensor([[0., 0., 1., 0., 0.]])
    """
    image, psf = image_and_psf(image, psf, dims, boundary)
    choice("order", order, (0, 1, 2))
    regularization = strength("regularization", regularization, image, psf, dims)
    period = _continued(image, psf.shape[-dims:], boundary)
    size = tuple(period.shape[-dims:])
    transfer = F.plan_convolution(psf, size, "periodic").kernel
    penalty = regularization * roughness(size, image) ** order
    gain = transfer.conj() / (F.abs2(transfer) + penalty)
    if boundary == "open":
        period = _likeliest(period, image.shape[-dims:], penalty / (F.abs2(transfer) + penalty))
    return crop(F.fourier_filter(period, gain, size), image.shape[-dims:])


def _continued(image: Tensor, widths: Sequence[int], boundary: str) -> Tensor:
    """One period of the image as it continues, so long that a PSF of `widths` does not wrap round."""
    shape = image.shape[-len(widths) :]
    if boundary == "periodic":
        return image
    if boundary == "reflect":
        return pad(image, [2 * length for length in shape], "reflect")
    size = [fast_length(n + max(m, MIN_PADDING)) for n, m in zip(shape, widths, strict=True)]
    if boundary == "zero":
        return pad(image, size, "zero")
    for axis in range(-len(size), 0):
        image = _bridge(image, size[axis], axis)
    return image


def _likeliest(period: Tensor, shape: Sequence[int], precision: Tensor) -> Tensor:
    """Change `period` beyond `shape` to lower `Σ precision · abs(spectrum)²`, by conjugate gradients."""
    size, axes = period.shape[-len(shape) :], tuple(range(-len(shape), 0))
    beyond = 1 - pad(period.new_ones(shape), size, "zero")
    unit = period.abs().amax(axes, keepdim=True).clamp(min=1e-30)

    def bend(values: Tensor) -> Tensor:
        return beyond * F.fourier_filter(values, precision, size)

    period = period / unit
    steps = conjugate_gradients(bend, period, -bend(period), len(shape), lambda a, b: a / b.clamp(min=1e-12))
    return next(islice(steps, CONTINUATION_STEPS - 1, None))[0] * unit


def _bridge(image: Tensor, size: int, axis: int) -> Tensor:
    """Extend `axis` to `size`, fading from the last pixel to the first so that no step rings."""
    gap = size - image.shape[axis]
    phase = torch.linspace(0, math.pi / 2, gap, dtype=image.dtype, device=image.device)
    fade = torch.sin(phase.reshape(gap, *[1] * (-1 - axis))) ** 2
    first, last = image.narrow(axis, 0, 1), image.narrow(axis, image.shape[axis] - 1, 1)
    return torch.cat([image, last + fade * (first - last)], axis)
