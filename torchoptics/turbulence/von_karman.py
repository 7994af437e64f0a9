"""The von Kármán spectrum and its structure function. Private forms are for `r0` = 1 m."""

import math

import torch
from torch import Tensor

from ..core.inputs import checked
from ..core.quantity import Quantity, Value
from ..core.random_field import PSD, RandomField, Spectrum
from ..core.values import Values
from .quantities import INNER_SCALE, OUTER_SCALE, R0

STRUCTURE = 2 * (24 / 5 * math.gamma(6 / 5)) ** (5 / 6)
"""6.88, in `D = 6.88 (r/r0)^(5/3)`."""
_DENSITY = math.gamma(11 / 6) ** 2 / (4 * math.pi ** (11 / 3)) * STRUCTURE  # 0.0229
FRIED = -math.gamma(-5 / 6) * math.gamma(8 / 3) * math.sqrt(3) / math.gamma(11 / 6) / 2 ** (8 / 3) / STRUCTURE
"""0.423, in `r0^(−5/3) = 0.423 k² ∫ Cn² dz`."""
INNER = (2 * math.pi / 5.92) ** 2  # The inner scale l0 damps the spectrum by exp(−INNER l0² f²).
SCALES = ("outer_scale", "inner_scale")
_LOG_STEP = 0.6


def unit_psd(outer_scale: Tensor, inner_scale: Tensor) -> PSD:
    """The phase PSD for scales of shape (..., 1, 1)."""

    def psd(fy: Tensor, fx: Tensor) -> Tensor:
        square = fy * fy + fx * fx
        exponent = -11 / 6 * torch.log(square + outer_scale**-2) - INNER * inner_scale**2 * square
        return _DENSITY * torch.exp(exponent)

    return psd


def unit_spectrum(v: Values, plan: RandomField, dtype: torch.dtype) -> Spectrum:
    """`unit_psd` as a `plan` samples it, for the scales of a component and kept in its cache."""

    def build() -> Spectrum:
        return plan.spectrum(unit_psd(*map(v.plane, SCALES)), v.device, dtype)

    return v.owner.cached(("spectrum", plan.grid, plan.split, dtype), v, build, SCALES)


def _gaussians(outer_scale: Tensor, inner_scale: Tensor) -> tuple[Tensor, Tensor]:
    """Weights and rates (..., J) with which the covariance is `Σ weight · exp(−rate · r²)`.

    `x^(−11/6) = ∫ t^(5/6) exp(−t x) dt / Γ(11/6)` makes the spectrum a sum of Gaussians, and the trapezoid
    rule in `log t` converges geometrically. The terms separate in y and x.
    """
    t = (torch.arange(-90, 160, dtype=torch.float64, device=outer_scale.device) * _LOG_STEP).exp()
    width = t + INNER * inner_scale.unsqueeze(-1) ** 2
    scale = math.pi * _DENSITY * _LOG_STEP / math.gamma(11 / 6)
    weight = scale * t ** (11 / 6) * torch.exp(-t * outer_scale.unsqueeze(-1) ** -2) / width
    return weight, math.pi**2 / width


def unit_variance(outer_scale: Tensor, inner_scale: Tensor) -> Tensor:
    """The phase variance. It is vast, but finite, for an infinite outer scale."""
    return _gaussians(outer_scale, inner_scale)[0].sum(-1)


def unit_structure(dy: Tensor, dx: Tensor, outer_scale: Tensor, inner_scale: Tensor) -> Tensor:
    """The structure function (..., P, Q) at separations `dy` (..., P, 1) and `dx` (..., 1, Q)."""
    weight, rate = (part.unsqueeze(-2) for part in _gaussians(outer_scale, inner_scale))
    lost_y, lost_x = -torch.expm1(-rate * dy**2), -torch.expm1(-rate * dx.mT**2)
    return 2 * ((weight * lost_y).sum(-1, keepdim=True) + (weight * (1 - lost_y)) @ lost_x.mT)


def structure_function(
    separation: Value, r0: Value, *, outer_scale: Value = math.inf, inner_scale: Value = 0.0
) -> Tensor:
    """The mean squared phase difference in rad², at the wavelength of `r0`. All arguments broadcast.

    >>> round(float(structure_function(0.1, r0=0.1)), 2)
    6.88
    """
    distance = checked("separation", separation, Quantity("m"))
    scales = (
        checked("outer_scale", outer_scale, OUTER_SCALE),
        checked("inner_scale", inner_scale, INNER_SCALE),
    )
    weight, rate = _gaussians(*(scale.to(distance.device) for scale in scales))
    unit = -2 * (weight * torch.expm1(-rate * distance.unsqueeze(-1) ** 2)).sum(-1)
    return unit * checked("r0", r0, R0).to(distance.device) ** (-5 / 3)
