"""Propagation by plane waves: a transfer function, and the periods and bands on which to sample it."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.carrier import change
from ..core.filter import PIECE_BYTES
from ..core.grid import centred
from ..core.numeric import phasor, safe_sqrt
from ..core.padding import fast_length
from ..core.zoom import Axis, plan_zoom
from .operators import Chain, Filter, Multiply, Operator
from .planes import Light, Planes, Span, positions

# The taper of the band limit has died away, to 1e-5, this many Fresnel zones from its middle.
TAPER_REACH = 2.5


class Band(NamedTuple):
    """The frequencies of one axis: the multiples `first` to `last` of `1 / period`.

    Attributes:
        samples: The period, in input samples.
        walk: The sideways travel about which the band limit is centred; None for no limit.
        lit: The output coordinate beyond which no light arrives.
    """

    samples: int
    first: int
    last: int
    walk: float | None = None
    lit: float = math.inf

    @property
    def length(self) -> int:
        return self.last - self.first + 1


def whole_band(samples: int, walk: float | None) -> Band:
    """Every frequency up to Nyquist's."""
    return Band(samples, -(samples // 2), samples // 2, None if samples == 1 else walk)


def fresnel_zone(wavelength: Any, distance: Any, walk: float) -> Any:
    """The width over which a ray that travels `walk` sideways is blurred. Takes NumPy values or tensors."""
    return (wavelength * (distance**2 + walk**2) ** 0.5) ** 0.5


def _useful_frequencies(low: float, high: float, across: float, wavelength: float, z: float) -> list[float]:
    """The extremes among waves that travel `low` to `high` along an axis and up to `across` on the other."""
    rays = [(walk, other) for walk in (low, high) for other in (0.0, across)]
    return [math.copysign(1, z) * walk / math.hypot(z, walk, other) / wavelength for walk, other in rays]


def _fit_band(planes: Planes, span: Span, lights: Sequence[tuple[float, float]], paraxial: bool) -> Band:
    wavelength, distance = np.array(lights).T
    reach = float(planes.reach(span, wavelength, distance, paraxial).max())

    def margin(walk: float) -> float:
        """Room for the taper beyond a ray, with more for steep rays, which blur more."""
        steepness = (
            1.0 if paraxial else np.hypot(distance, walk) / np.maximum(abs(distance), walk / 2 + 1e-30)
        )
        return TAPER_REACH * float((fresnel_zone(wavelength, distance, walk) * steepness).max())

    if planes.grid == planes.output_grid:
        walk = min(reach, span.width)
        half = max(span.width, walk + margin(walk))
        return whole_band(fast_length(math.ceil(2 * half / span.step - 1e-6)), 0.0)

    spare = margin(min(reach, span.farthest + span.width / 2)) + 8 * span.step
    lit = span.width / 2 + reach + spare
    low, high = (min(max(edge, -lit), lit) for edge in (span.low, span.high))
    samples = math.ceil((high - low + span.width + 2 * spare) / span.step) | 1
    band, period = whole_band(samples, (low + high) / 2)._replace(lit=lit), samples * span.step
    if (abs(distance) < 10 * wavelength).any():  # Evanescent waves still count.
        return band
    low, high = low - span.width / 2 - 2 * spare, high + span.width / 2 + 2 * spare
    across = sum(s.farthest + s.width / 2 + 2 * spare for s in planes.live if s is not span)
    useful = [
        frequency
        for w, z in lights
        for frequency in (
            (low / w / z, high / w / z) if paraxial else _useful_frequencies(low, high, across, w, z)
        )
    ]
    first, last = math.floor(min(useful) * period), math.ceil(max(useful) * period)
    first, last = (min(max(index, band.first), band.last) for index in (first, last))
    return band._replace(first=first, last=last)


def fit_bands(planes: Planes, lights: Iterable[tuple[float, float]], paraxial: bool) -> tuple[Band, Band]:
    """Bands whose limit touches no light that reaches the output, for each (wavelength, distance)."""
    pairs = list(lights)
    y, x = (whole_band(1, None) if s.flat else _fit_band(planes, s, pairs, paraxial) for s in planes.spans)
    return y, x


def _transfer_function(
    planes: Planes,
    bands: tuple[Band, Band],
    frequencies: tuple[Tensor, Tensor],
    light: Light,
    paraxial: bool,
    decay: bool,
) -> Tensor:
    """`exp(2πi z √(1/λ² − f²))` or its paraxial form, within the band limit."""
    wavelength, distance, dtype = light
    radial = frequencies[0] ** 2 + frequencies[1] ** 2
    if paraxial:
        axial, walk_rate = 1 / wavelength - wavelength / 2 * radial, distance * wavelength
        weight = torch.ones((), dtype=dtype, device=light.device)
    else:
        axial_squared = wavelength**-2 - radial
        travels = axial_squared > 0
        axial = torch.where(travels, axial_squared, 1.0).sqrt()
        walk_rate, weight = distance / axial, travels.to(dtype)
    for span, band, frequency in zip(planes.spans, bands, frequencies, strict=True):
        if band.walk is not None:
            # A wave that misses the output by half a period would re-enter from the other side. Of all
            # tapers, an error function one Fresnel zone wide disturbs the fewest of the other waves.
            half = band.samples * span.step / 2
            zone = fresnel_zone(wavelength, distance, abs(band.walk) + half).clamp(max=half / TAPER_REACH)
            excess = (walk_rate * frequency - band.walk).abs().to(dtype) - half
            weight = weight * (
                0.5 * torch.erfc((excess * (math.sqrt(math.pi) / zone).to(dtype)).clamp(-6, 6))
            )
    kernel = phasor(distance * axial - change(light.carrier), dtype) * weight
    if decay and not paraxial:
        fading = torch.exp(-2 * math.pi * distance.abs() * safe_sqrt(-axial_squared))
        kernel = torch.where(travels, kernel, fading.to(dtype) * phasor(-change(light.carrier), dtype))
    return kernel


def _unfold(quadrant: Tensor, bands: Sequence[Band]) -> Tensor:
    """Extend a kernel that is even in both frequencies from the non-negative ones to all, in FFT order."""
    for dim in (-1, -2):
        mirrored = quadrant.narrow(dim, 1, (bands[dim].samples - 1) // 2).flip(dim)
        quadrant = torch.cat([quadrant, mirrored], dim)
    return quadrant


def plane_wave_operator(
    planes: Planes,
    bands: tuple[Band, Band],
    light: Light,
    *,
    paraxial: bool = False,
    decay: bool = True,
    boundary: str = "zero",
) -> Operator:
    """Split the input into plane waves, advance them, and add them up on the output grid."""
    device, pairs = light.device, list(zip(planes.spans, bands, strict=True))
    steps = [1 / (band.samples * span.step) for span, band in pairs]
    if planes.grid == planes.output_grid:  # The kernel is even, so one quadrant of it is enough.
        fy, fx = (
            torch.arange(band.last + 1, dtype=torch.float64, device=device) * step
            for band, step in zip(bands, steps, strict=True)
        )
        kernel = _transfer_function(planes, bands, (fy.unsqueeze(1), fx), light, paraxial, decay)
        plane_bytes = bands[0].samples * bands[1].samples * kernel.element_size()
        if kernel.is_cpu and boundary == "zero" and plane_bytes > PIECE_BYTES:  # Quicker by columns.
            return Filter(_unfold(kernel.mT.contiguous(), bands[::-1]).mT)
        return Filter(_unfold(kernel, bands), boundary)

    y, x = (
        Axis(b.length, step, (b.first + b.length // 2) * step) for b, step in zip(bands, steps, strict=True)
    )
    kernel = _transfer_function(planes, bands, positions((y, x), device), light, paraxial, decay)
    shares = []
    for band in bands:  # An even period has Nyquist's frequency at both ends of its band.
        index = centred(band.length, device) + (band.first + band.length // 2)
        shares.append((1 - 0.5 * (2 * index.abs() == band.samples).to(light.dtype)) / band.samples)
    chain: list[Operator] = [
        plan_zoom(planes.source, (y, x), -1, device, light.dtype),
        Multiply(kernel * torch.outer(*shares)),
        plan_zoom((y, x), planes.target, 1, device, light.dtype),
    ]
    if any(span.farthest > band.lit for span, band in pairs):
        rows, columns = positions(planes.target, device)
        chain.append(Multiply((rows.abs() <= bands[0].lit) & (columns.abs() <= bands[1].lit)))
    return Chain(tuple(chain))
