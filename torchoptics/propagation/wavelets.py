"""Propagation by wavelets: sums of the Fresnel or Rayleigh-Sommerfeld kernel over the input samples."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..functional.filter import Filter, LinearMap
from ..functional.numeric import on_device, phasor, smooth_step
from ..functional.padding import Shape, fast_length
from ..functional.zoom import Axis, plan_zoom
from .geometry import Light, PlanePair, positions
from .operators import Chain, Multiply, Resize, StackedSum

# The series of chirps has a period this many times the range it must fit, and this many spare terms.
_PERIOD = 2.0
_SPARE_TERMS = 13


def _in_band(planes: PlanePair, frequencies: tuple[Tensor, Tensor], dtype: torch.dtype) -> Tensor:
    """1 for directions up to Nyquist's, and 0 from half a frequency step beyond, where the sum repeats."""
    y, x = (
        smooth_step(1 - (f.abs() - 0.5 / span.step) * 4 * span.samples * span.step).to(dtype)
        for span, f in zip(planes.spans, frequencies, strict=True)
    )
    return y * x


def _chirp(axes: tuple[Axis, Axis], rate: Tensor, dtype: torch.dtype) -> Tensor:
    """`exp(2πi rate r²)`."""
    y, x = positions(axes, rate.device)
    return phasor(rate * y * y, dtype) * phasor(rate * x * x, dtype)


def _cross_term(planes: PlanePair, rate: Tensor, dtype: torch.dtype) -> LinearMap:
    """The sum with `exp(−4πi rate r₁·r₂)`, the part of `exp(2πi rate |r₂ − r₁|²)` that joins the planes."""
    scale = 2 * rate.squeeze((-2, -1))
    y, x = (Axis(axis.length, scale * axis.step, scale * axis.centre) for axis in planes.target)
    return plan_zoom(planes.source, (y, x), -1, rate.device, dtype)


def fresnel_operator(planes: PlanePair, light: Light, *, inner_chirp: bool = True) -> LinearMap:
    """The one-step Fresnel transform, or without the inner chirp Fraunhofer's."""
    wavelength, distance, dtype = light
    rate, axes = 0.5 / (wavelength * distance), len(planes.live)
    y, x = positions(planes.target, light.device)
    size = (planes.cell * (2 * rate.abs()) ** (axes / 2)).to(dtype)
    factor = size * phasor(light.carrier.detach() - distance.sign() * axes / 8, dtype)
    outer = (
        factor * _chirp(planes.target, rate, dtype) * _in_band(planes, (2 * rate * y, 2 * rate * x), dtype)
    )
    steps = _cross_term(planes, rate, dtype), Multiply(outer)
    return Chain((Multiply(_chirp(planes.source, rate, dtype)), *steps) if inner_chirp else steps)


def _wavelet(planes: PlanePair, squared: Tensor, light: Light, cycles: Tensor | float = 0.0) -> Tensor:
    """What one input sample gives at a squared sideways distance, times `exp(2πi cycles)`.

    Backwards it is the conjugate. A line of samples gives `(ikz / 2r) H₁(kr)`, here by Hankel's expansion.
    """
    wavelength, distance, dtype = light
    sign, path = distance.sign(), (distance**2 + squared).sqrt()
    near = (wavelength / (2 * math.pi * path)).to(dtype)
    size = planes.cell * distance.abs() / path * (wavelength * path) ** (-len(planes.live) / 2)
    if len(planes.live) == 1:
        real = 1 + near**2 * (15 / 128 - near**2 * 4725 / 32768)
        imaginary = near * (3 / 8 - near**2 * (105 / 1024 - near**2 * 72765 / 262144))
    else:
        real, imaginary = torch.ones_like(near), near
    detour = squared / (wavelength * (path + distance.abs()))  # Keeps its precision at any distance.
    wave = phasor(light.carrier.detach().frac() + sign * (detour - len(planes.live) / 8) + cycles, dtype)
    return wave * torch.complex(real, sign.to(dtype) * imaginary) * size.to(dtype)


def convolution_shape(planes: PlanePair) -> Shape:
    """The transform size that holds every separation of an input and an output sample."""
    rows, columns = (fast_length(span.samples + span.target.length - 1) for span in planes.spans)
    return rows, columns


def convolution_operator(planes: PlanePair, light: Light) -> LinearMap:
    """The Rayleigh-Sommerfeld sum between grids of one spacing."""
    lags = []
    for span, size in zip(planes.spans, convolution_shape(planes), strict=True):
        index = torch.arange(size, dtype=torch.float64, device=light.device)
        index = torch.where(index < span.target.length, index, index - size)
        lags.append(span.low + (index + span.samples // 2) * span.step)
    y, x = lags[0].unsqueeze(1), lags[1]
    squared = y * y + x * x
    kernel, scale = _wavelet(planes, squared, light), light.wavelength * (light.distance**2 + squared).sqrt()
    for span, lag in zip(planes.spans, (y, x), strict=True):
        # Fringes finer than Nyquist's fade out, before those of one sample can make a replica.
        kernel = kernel * smooth_step(5 - 8 * span.step * lag.abs() / scale).to(light.dtype)
    before, after = planes.grid.shape, planes.output_grid.shape
    both = max(before[0], after[0]), max(before[1], after[1])
    return Chain(
        (Resize(before, both), Filter(torch.fft.fft2(kernel), convolution_shape(planes)), Resize(both, after))
    )


class _Range(NamedTuple):
    """What a series must fit: squared separations over a `length`, and chirp rates `low` to `high`."""

    lit: list[Any]
    length: Any
    low: Any
    high: Any


def _series_range(planes: PlanePair, wavelength: Any, distance: Any) -> _Range:
    """Takes NumPy values or tensors."""
    lit = [planes.reach(span, wavelength, distance).clip(max=span.farthest) for span in planes.spans]
    length = nearest = farthest = 0 * wavelength * distance
    for span, edge in zip(planes.spans, lit, strict=True):
        gap = (edge - span.width / 2).clip(min=0) ** 2
        length, farthest = length + (edge + span.width / 2) ** 2 - gap, farthest + gap
        nearest = nearest + gap.clip(max=max(span.low - span.width / 2, -span.high - span.width / 2, 0) ** 2)
    low, high = (0.5 / (wavelength * (distance**2 + s) ** 0.5) for s in (farthest + length, nearest))
    # The kernel's pole at zero path widens its spectrum.
    pole = 1 / (distance**2 + nearest)
    return _Range(lit, length, low - pole, high + pole)


def series_terms(planes: PlanePair, wavelength: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """How many chirps `series_operator` needs."""
    _, length, low, high = _series_range(planes, wavelength, distance)
    return np.ceil(_PERIOD * length * (high - low)) + _SPARE_TERMS


@functools.lru_cache(maxsize=8)
def _series_fit(terms: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes in [0, 1], harmonics, and the least-squares map from values at nodes to harmonics' weights."""
    nodes = (1 - np.cos(np.linspace(0, np.pi, terms * 3 // 2))) / 2
    harmonics = (np.arange(terms) - (terms - 1) / 2) / _PERIOD
    return nodes, harmonics, np.linalg.pinv(np.exp(2j * np.pi * np.outer(nodes, harmonics)), rcond=1e-7)


def series_operator(planes: PlanePair, light: Light, terms: int) -> LinearMap:
    """The Rayleigh-Sommerfeld sum between any grids, as a weighted sum of Fresnel transforms.

    The kernel depends on `s = |r₂ − r₁|²` alone. Over the short range of `s` that one output sample sees, it
    is fitted by `Σ cₘ exp(2πi βₘ s)`. The rates `βₘ` are common to all samples, so each term is one zoomed
    transform, and only the weights `cₘ` vary over the output.
    """
    nodes, harmonics, fit = (on_device(a, light.device) for a in _series_fit(terms))
    stacked = Light(light.wavelength.unsqueeze(-3), light.distance.unsqueeze(-3), torch.float64)
    wavelength, distance, _ = stacked
    lit, length, low, high = _series_range(planes, wavelength.detach(), distance.detach())
    middle = distance.detach().sign() * (low + high) / 2
    rate = middle + harmonics.reshape(-1, 1, 1) / length

    y, x = positions(planes.target, light.device)
    start = sum(
        (torch.minimum(r.abs(), edge) - span.width / 2).clamp(min=0) ** 2
        for r, edge, span in zip((y, x), lit, planes.spans, strict=True)
    )
    along = nodes.reshape(-1, 1, 1) * length
    values = _wavelet(planes, start + along, stacked, -middle * along)
    weights = (fit @ values.flatten(-2)).unflatten(-1, planes.output_grid.shape)
    scale = wavelength * (distance**2 + y * y + x * x).sqrt()
    outer = phasor(rate * (y * y + x * x - start), light.dtype)
    outer = outer * weights.to(outer.dtype) * _in_band(planes, (y / scale, x / scale), light.dtype)
    inner = _chirp(planes.source, rate, light.dtype)
    return StackedSum(Chain((Multiply(inner), _cross_term(planes, rate, light.dtype), Multiply(outer))))
