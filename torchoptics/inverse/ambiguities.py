"""Errors that do not count what an intensity cannot tell."""

import math

import torch
from torch import Tensor

from ..core.inputs import as_field
from ..functional.numeric import abs2
from ..functional.zoom import zoom_dft
from .exposures import ramp
from .linear import PLANE, brightest, unit


def _pair(estimate: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    truth = as_field(truth, None, "truth")
    estimate = as_field(estimate, truth.shape[-2:], "estimate")
    if not truth.flatten(-2).any(-1).all():
        raise ValueError("The truth is all zero, so no error is relative to it.")
    dtype = torch.promote_types(estimate.dtype, truth.dtype)
    return torch.broadcast_tensors(estimate.to(dtype), truth.to(dtype))


def _shifted(estimate: Tensor, truth: Tensor) -> Tensor:
    """Move `estimate`, circularly, to the peak of its correlation with `truth`, to 1/512 of a pixel."""
    spectrum, shape = torch.fft.fft2(estimate), truth.shape[-2:]
    cross = (torch.fft.fft2(truth) * spectrum.conj()).detach()
    place = brightest(torch.fft.ifft2(cross).abs()).double()
    cross = torch.fft.fftshift(cross, PLANE).to(torch.complex128)
    for step in (1 / 8, 1 / 64, 1 / 512):
        near = zoom_dft(cross, [1 / n for n in shape], 17, step, centre=place.unbind(-1), sign=1)
        place = place + (brightest(near.abs()) - 8) * step
    return torch.fft.ifft2(spectrum * ramp(place, shape).to(spectrum.dtype))


def align(estimate: Tensor, truth: Tensor, *, shift: bool = False, twin: bool = False) -> Tensor:
    """The field `estimate` (..., H, W) with the global phase that brings it nearest to `truth`.

    A far-field intensity also hides a `shift`, and the `twin` `conj(u(−r))`. Allow those only for such data.
    """
    estimate, truth = _pair(estimate, truth)

    def nearest(field: Tensor) -> tuple[Tensor, Tensor]:
        field = _shifted(field, truth) if shift else field
        overlap = (truth * field.conj()).sum(PLANE, keepdim=True)
        return field * unit(overlap), overlap.abs()

    best, overlap = nearest(estimate)
    if not twin:
        return best
    turned = estimate.flip(PLANE).conj().roll([1 - n % 2 for n in truth.shape[-2:]], PLANE)
    other, other_overlap = nearest(turned)
    return torch.where(other_overlap > overlap, other, best)


def field_error(estimate: Tensor, truth: Tensor, *, shift: bool = False, twin: bool = False) -> Tensor:
    """`‖estimate − truth‖ / ‖truth‖` (...), after `align`.

    >>> truth = torch.rand(8, 8) + 0j
    >>> float(field_error(1j * truth.roll(2, 0), truth, shift=True)) < 1e-5
    True
    """
    estimate, truth = _pair(estimate, truth)
    return (align(estimate, truth, shift=shift, twin=twin) - truth).norm(dim=PLANE) / truth.norm(dim=PLANE)


def phase_error(estimate: Tensor, truth: Tensor, *, shift: bool = False, twin: bool = False) -> Tensor:
    """The RMS (...) in radians of the wrapped phase between two fields, weighted by the true intensity.

    The fields are first aligned. Where the estimate is zero, the error counts as that of a guess, `π/√3`.
    """
    estimate, truth = _pair(estimate, truth)
    product, weight = align(estimate, truth, shift=shift, twin=twin) * truth.conj(), abs2(truth)
    squares = torch.where(product == 0, math.pi**2 / 3, product.angle() ** 2)
    return ((squares * weight).sum(PLANE) / weight.sum(PLANE)).sqrt()
