"""Keeping the plane waves that would wrap around a padded window out of it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

TAPER_REACH = 2.5
"""The taper of the band limit has died away, to 1e-5, this many Fresnel zones from its middle."""
WIDEST_ZONE = 1 / 8
"""The share of the padded width that a Fresnel zone, `√(λz)`, may take before too few waves are left."""


def fresnel_zone(wavelength: Any, distance: Any, walk: float) -> Any:
    """The width over which a ray that travels `walk` sideways is blurred. Takes NumPy values or tensors."""
    return (wavelength * (distance**2 + walk**2) ** 0.5) ** 0.5


class BandLimit(NamedTuple):
    """Fades out the waves that would wrap around a padded window (after Matsushima 2009).

    Of all tapers, an error function one Fresnel zone wide disturbs the fewest of the other waves. Dimension
    -3 of each tensor counts the limited axes.

    Attributes:
        slopes: How far each wave travels sideways in a metre.
        middle: The sideways travel from the input to the middle of the output.
        half: Half of the period.
        farthest: The travel at which the limit lies.
        sharpest, spread: The taper's width is `√(spread · path)`, and at most `1 / sharpest`.
    """

    slopes: Tensor
    middle: Tensor
    half: Tensor
    farthest: Tensor
    sharpest: Tensor
    spread: Tensor

    def weight(self, distance: Tensor) -> Tensor:
        z = distance.to(self.slopes.dtype).unsqueeze(-3)
        sharpness = (self.spread * torch.hypot(z, self.farthest)).rsqrt().clamp(min=self.sharpest)
        excess = (torch.addcmul(self.middle, z, self.slopes, value=-1).abs() - self.half) * sharpness
        first, *second = torch.erfc(excess.clamp(-6, 6)).unbind(-3)
        return 0.25 * first * second[0] if second else 0.5 * first


def band_limit(
    frequencies: Sequence[Tensor],
    windows: Sequence[tuple[float, float] | None],
    wavelength: Tensor,
    paraxial: bool,
    dtype: torch.dtype,
) -> BandLimit | None:
    """The limit for a `(middle, half)` window on each axis. An axis with None has no limit."""
    sines = torch.broadcast_tensors(*((wavelength * f).to(dtype) for f in frequencies))
    limited = [(sine, window) for sine, window in zip(sines, windows, strict=True) if window is not None]
    if not limited:
        return None
    slopes = torch.stack([sine for sine, _ in limited], -3)
    if not paraxial:
        slopes = slopes * (1 - sines[0] ** 2 - sines[1] ** 2).clamp(min=1e-12).rsqrt().unsqueeze(-3)
    middle, half = (
        torch.stack([slopes.new_full((1, 1), window[i]) for _, window in limited]) for i in (0, 1)
    )
    sharpest, spread = math.sqrt(math.pi) * TAPER_REACH / half, (wavelength / math.pi).to(dtype)
    return BandLimit(slopes, middle, half, middle.abs() + half, sharpest, spread.unsqueeze(-3))


def tapered_samples(samples: int, step: float, farthest: float, area: float, shift: float = 0.0) -> int:
    """How far a period must grow to keep the taper off light that travels up to `farthest` sideways.

    The period has `samples` of `step` so far, `area` is the largest `λz`, and the output is off by `shift`.
    """
    walk = min(area / (2 * step) + shift, farthest)
    zone = min(math.sqrt(area), WIDEST_ZONE * samples * step)
    return math.ceil(2 * (walk + TAPER_REACH * zone) / step - 1e-6)


def roomy_area(samples: int, step: float) -> float:
    """A `λz` up to which `tapered_samples` asks for no more than `samples`."""
    return (step * (math.sqrt(samples + TAPER_REACH**2) - TAPER_REACH)) ** 2
