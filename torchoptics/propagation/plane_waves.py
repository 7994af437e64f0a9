"""Propagation by plane waves between any two grids: the periods and the frequencies that it needs."""

import math
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np
import torch

from ..functional.band_limit import TAPER_REACH, band_limit, fresnel_zone
from ..functional.diffraction import plan_angular_spectrum, plane_waves
from ..functional.filter import LinearMap
from ..functional.numeric import centred
from ..functional.padding import fast_length
from ..functional.zoom import Axis, plan_zoom
from .geometry import Light, PlanePair, Span, positions
from .operators import Chain, Multiply


class Frequencies(NamedTuple):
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


def whole_band(samples: int, walk: float | None) -> Frequencies:
    """Every frequency up to Nyquist's."""
    return Frequencies(samples, -(samples // 2), samples // 2, None if samples == 1 else walk)


def _useful_frequencies(low: float, high: float, across: float, wavelength: float, z: float) -> list[float]:
    """The extremes among waves that travel `low` to `high` along an axis and up to `across` on the other."""
    rays = [(walk, other) for walk in (low, high) for other in (0.0, across)]
    return [math.copysign(1, z) * walk / math.hypot(z, walk, other) / wavelength for walk, other in rays]


def _fit_band(
    planes: PlanePair, span: Span, lights: Sequence[tuple[float, float]], paraxial: bool
) -> Frequencies:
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


def fit_bands(
    planes: PlanePair, lights: Iterable[tuple[float, float]], paraxial: bool
) -> tuple[Frequencies, Frequencies]:
    """Bands whose limit touches no light that reaches the output, for each (wavelength, distance)."""
    pairs = list(lights)
    y, x = (whole_band(1, None) if s.flat else _fit_band(planes, s, pairs, paraxial) for s in planes.spans)
    return y, x


def plane_wave_operator(
    planes: PlanePair,
    bands: tuple[Frequencies, Frequencies],
    light: Light,
    *,
    paraxial: bool = False,
    decay: bool = True,
    boundary: str = "zero",
) -> LinearMap:
    """Split the input into plane waves, advance them, and add them up on the output grid."""
    device, pairs = light.device, list(zip(planes.spans, bands, strict=True))
    steps = [1 / (band.samples * span.step) for span, band in pairs]
    evanescent: Literal["drop", "decay"] = "decay" if decay else "drop"
    if planes.grid == planes.output_grid:
        size, spacing = (bands[0].samples, bands[1].samples), planes.grid.spacing
        return plan_angular_spectrum(
            size, spacing, *light, boundary=boundary, paraxial=paraxial, evanescent=evanescent
        )

    windows = [None if b.walk is None else (b.walk, b.samples * span.step / 2) for span, b in pairs]
    y, x = (
        Axis(b.length, step, (b.first + b.length // 2) * step) for b, step in zip(bands, steps, strict=True)
    )
    frequencies = positions((y, x), device)
    limit = band_limit(frequencies, windows, light.wavelength, paraxial, light.dtype)
    waves = plane_waves(*frequencies, light.wavelength, light.dtype, paraxial, evanescent)
    kernel = waves.limited(light.distance, limit)
    shares = []
    for band in bands:  # An even period has Nyquist's frequency at both ends of its band.
        index = centred(band.length, device) + (band.first + band.length // 2)
        shares.append((1 - 0.5 * (2 * index.abs() == band.samples).to(light.dtype)) / band.samples)
    chain: list[LinearMap] = [
        plan_zoom(planes.source, (y, x), -1, device, light.dtype),
        Multiply(kernel * torch.outer(*shares)),
        plan_zoom((y, x), planes.target, 1, device, light.dtype),
    ]
    if any(span.farthest > band.lit for span, band in pairs):
        rows, columns = positions(planes.target, device)
        chain.append(Multiply((rows.abs() <= bands[0].lit) & (columns.abs() <= bands[1].lit)))
    return Chain(tuple(chain))
