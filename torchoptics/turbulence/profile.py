"""The strength of turbulence along a path, and the numbers that sum it up."""

import math
from typing import Literal, Self

import numpy as np
import torch
from torch import Tensor

from ..core.inputs import checked
from ..core.quadrature import gauss_nodes
from ..core.quantity import LENGTH, WAVELENGTH, Quantity, Value, choice, count
from ..limits import warn
from .quantities import CN2, HEIGHTS, ZENITH_ANGLE
from .von_karman import FRIED, STRUCTURE

Wave = Literal["plane", "spherical"]

SCINTILLATION = 2.2526
"""The Rytov variance is this times `k^(7/6) ∫ Cn² z^(5/6) dz`."""
_SPEED = Quantity("m/s", at_least=0)
_NODES = 12


class Profile:
    """Cn² against the distance from the receiver, which on a vertical path is the height.

    The methods take a `wavelength`, and a `zenith_angle` by whose secant the path is stretched. They return
    float64 tensors, and are differentiable. A "spherical" `wave` starts at the last of the heights.

    Args:
        heights: Increasing, in metres. There is no turbulence outside their range.
        cn2: One value for each height, in m^(−2/3).
        wind: The speed across the path in m/s: one value, or one for each height.
        interpolation: How Cn² runs between the heights: "linear", or as a "power" law.

    >>> round(float(Profile.hufnagel_valley().r0(500e-9)), 3)
    0.05
    """

    def __init__(
        self,
        heights: Value,
        cn2: Value,
        *,
        wind: Value | None = None,
        interpolation: Literal["linear", "power"] = "linear",
    ) -> None:
        self.heights, self.cn2 = checked("heights", heights, HEIGHTS), checked("cn2", cn2, CN2)
        self.wind = None if wind is None else checked("wind", wind, _SPEED)
        self.interpolation: Literal["linear", "power"] = choice(
            "interpolation", interpolation, ("linear", "power")
        )
        if self.heights.ndim != 1 or len(self.heights) < 2 or (self.heights.diff() <= 0).any():
            raise ValueError(f"heights must be a list of two or more increasing values, got {heights!r}.")
        for name, column in (("cn2", self.cn2), ("wind", self.wind)):
            if column is not None and column.shape not in ((), self.heights.shape):
                raise ValueError(
                    f"{name} has shape {tuple(column.shape)}. Give one value, or one for each of the "
                    f"{len(self.heights)} heights."
                )
        if interpolation == "power" and not ((self.heights > 0).all() and (self.cn2 > 0).all()):
            raise ValueError('A power law needs heights and cn2 above zero. Use interpolation="linear".')

    @classmethod
    def uniform(cls, cn2: Value, distance: Value, *, wind: Value | None = None) -> Self:
        """A path of constant Cn², such as a horizontal one."""
        far = checked("distance", distance, LENGTH)
        return cls(torch.stack([torch.zeros_like(far), far]), cn2, wind=wind)

    @classmethod
    def near_ground(cls, *, wind: Value | None = None) -> Self:
        """Typical strong turbulence from 1 m to 3 km above the ground."""
        cn = np.array([30, 20, 15, 10, 6, 4, 1, 1]) * 1e-8
        return cls([1, 3, 10, 30, 100, 300, 1000, 3000], cn**2, wind=wind, interpolation="power")

    @classmethod
    def hufnagel_valley(
        cls, *, ground_cn2: Value = 1.7e-14, rms_wind: Value = 21.0, ground_wind: Value = 5.0
    ) -> Self:
        """The Hufnagel-Valley model up to 30 km, with Bufton's wind. The defaults give "HV 5/7".

        `rms_wind`, the RMS speed from 5 to 20 km, sets the turbulence aloft.
        """
        h = 30 * torch.linspace(0, math.log(1001), 500, dtype=torch.float64).expm1()
        aloft = 0.00594 * (checked("rms_wind", rms_wind, _SPEED) / 27) ** 2 * (1e-5 * h) ** 10
        ground = checked("ground_cn2", ground_cn2, CN2) * torch.exp(-h / 100)
        wind = checked("ground_wind", ground_wind, _SPEED) + 30 * torch.exp(-(((h - 9400) / 4800) ** 2))
        return cls(h, aloft * torch.exp(-h / 1000) + 2.7e-16 * torch.exp(-h / 1500) + ground, wind=wind)

    def r0(self, wavelength: Value, *, zenith_angle: Value = 0.0, wave: Wave = "plane") -> Tensor:
        """Fried's parameter at the receiver, `(0.423 k² ∫ Cn² dz)^(−3/5)`, in metres."""
        k, secant = _light(wavelength, zenith_angle)
        heights, strengths, _ = self.sheets()
        return (FRIED * k**2 * secant * (strengths * self._cone(heights, wave) ** (5 / 3)).sum()) ** -0.6

    def seeing(self, wavelength: Value, *, zenith_angle: Value = 0.0) -> Tensor:
        """The FWHM `0.976 λ/r0` of a long exposure in radians, for a large pupil and outer scale."""
        r0 = self.r0(wavelength, zenith_angle=zenith_angle)
        return 0.976 * checked("wavelength", wavelength, WAVELENGTH) / r0

    def isoplanatic_angle(self, wavelength: Value, *, zenith_angle: Value = 0.0) -> Tensor:
        """`(2.914 k² ∫ Cn² z^(5/3) dz)^(−3/5)`: the angle over which the phase changes by 1 rad RMS."""
        k, secant = _light(wavelength, zenith_angle)
        heights, strengths, _ = self.sheets()
        return (STRUCTURE * FRIED * k**2 * secant ** (8 / 3) * (strengths * heights ** (5 / 3)).sum()) ** -0.6

    def coherence_time(self, wavelength: Value, *, zenith_angle: Value = 0.0) -> Tensor:
        """`(2.914 k² ∫ Cn² v^(5/3) dz)^(−3/5)`: the seconds in which the phase changes by 1 rad RMS."""
        _, strengths, speeds = self.sheets()
        if speeds is None:
            raise ValueError("The coherence time needs the wind. Give the Profile wind=..., in m/s.")
        k, secant = _light(wavelength, zenith_angle)
        moment = (strengths * speeds ** (5 / 3)).sum()
        return (STRUCTURE * FRIED * k**2 * secant * moment) ** -0.6

    def rytov_variance(self, wavelength: Value, *, zenith_angle: Value = 0.0, wave: Wave = "plane") -> Tensor:
        """`2.25 k^(7/6) ∫ Cn² z^(5/6) dz`: the scintillation index for as long as the turbulence is weak."""
        k, secant = _light(wavelength, zenith_angle)
        heights, strengths, _ = self.sheets()
        moment = (strengths * (heights * self._cone(heights, wave)) ** (5 / 6)).sum()
        return SCINTILLATION * k ** (7 / 6) * secant ** (11 / 6) * moment

    def check_weak(self, wavelength: Value, *, zenith_angle: Value = 0.0) -> bool:
        """Whether `k^(7/6) ∫ Cn² z^(5/6) dz < 1`, as Rytov's theory needs. If not, it also warns."""
        variance = self.rytov_variance(wavelength, zenith_angle=zenith_angle)
        problem = beyond_weak(float(variance.detach().max()) / SCINTILLATION)
        if problem:
            warn(f"Profile: {problem}")
        return not problem

    def _between(self, column: Tensor) -> Tensor:
        """A column of the table at the Gauss nodes of each interval, joined by straight lines."""
        column = column.to(self.heights.device).expand(self.heights.shape)
        return (column[:-1, None] + column.diff()[:, None] * gauss_nodes(_NODES, column.device)[0]).flatten()

    def sheets(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """The profile as many thin sheets: their heights, their shares of `∫ Cn² dz`, and their winds.

        Any moment `∫ Cn² g(z) dz` is the sum of the shares times `g` of the heights.
        """
        heights, cn2 = self._between(self.heights), self._between(self.cn2)
        if self.interpolation == "power":
            rows, logs = self.heights.log(), self.cn2.expand(self.heights.shape).log()
            rise = heights.log().view(-1, _NODES) - rows[:-1, None]
            cn2 = (logs[:-1, None] + rise * (logs.diff() / rows.diff())[:, None]).exp().flatten()
        widths = (self.heights.diff()[:, None] * gauss_nodes(_NODES, cn2.device)[1]).flatten()
        return heights, cn2 * widths, None if self.wind is None else self._between(self.wind)

    def _cone(self, heights: Tensor, wave: str) -> Tensor | float:
        """The width of a bundle of rays at each height, relative to that at the receiver."""
        return (
            1.0 if choice("wave", wave, ("plane", "spherical")) == "plane" else 1 - heights / self.heights[-1]
        )


def _sheets_of(profile: Profile) -> tuple[np.ndarray, np.ndarray]:
    heights, strengths = (part.numpy(force=True) for part in profile.sheets()[:2])
    if not strengths.any():
        raise ValueError("This profile's cn2 is zero everywhere. Leave the turbulence out instead.")
    return heights, strengths


def equivalent_layers(profile: Profile, layers: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Heights, strengths and winds of a few sheets with the same r0, isoplanatic angle and time."""
    (heights, strengths), speeds = _sheets_of(profile), profile.sheets()[2]
    moments = strengths * heights ** (5 / 3)
    importance = (strengths / strengths.sum() + moments / moments.sum()) / 2
    ladder = np.concatenate([[0], importance.cumsum()])
    cuts = np.linspace(0, 1, count("layers", layers) + 1)

    def total(part: np.ndarray) -> np.ndarray:
        return np.diff(np.interp(cuts, ladder, np.concatenate([[0], part.cumsum()])))

    def mean(values: np.ndarray) -> np.ndarray:
        return (total(strengths * values ** (5 / 3)) / total(strengths)) ** 0.6

    return mean(heights), total(strengths), None if speeds is None else mean(speeds.numpy(force=True))


def equivalent_screens(profile: Profile, slices: int, upwards: bool) -> tuple[np.ndarray, np.ndarray]:
    """For slabs of equal thickness, in the light's order: the mean Cn², and where a screen stands for it.

    A screen keeps its slab's `∫ Cn² dz`, which sets r0, and its `∫ Cn² z^(5/6) dz`, which sets the
    scintillation at the end of the path, `z` further on. Its place is a share of the path.
    """
    rows = profile.heights.numpy(force=True)
    cuts = np.linspace(0, rows[-1], count("slices", slices) + 1)
    table = np.union1d(rows, cuts[cuts > rows[0]])  # No interval then straddles two slabs.
    cn2 = np.broadcast_to(profile.cn2.numpy(force=True), rows.shape)
    if profile.interpolation == "power":
        cn2 = np.exp(np.interp(np.log(table), np.log(rows), np.log(cn2)))
    else:
        cn2 = np.interp(table, rows, cn2)
    heights, strengths = _sheets_of(Profile(table, cn2, interpolation=profile.interpolation))
    left = 1 - heights / rows[-1] if upwards else heights / rows[-1]
    slab = ((1 - left) * slices).astype(int).clip(0, slices - 1)
    total, moment = (np.bincount(slab, strengths * left**power, slices) for power in (0, 5 / 6))
    places = 1 - (moment / np.where(total > 0, total, 1)) ** 1.2
    return total * slices / rows[-1], np.where(total > 0, places, (np.arange(slices) + 0.5) / slices)


def _light(wavelength: Value, zenith_angle: Value) -> tuple[Tensor, Tensor]:
    """The wavenumber, and the factor by which the path is stretched."""
    k = 2 * math.pi / checked("wavelength", wavelength, WAVELENGTH)
    return k, 1 / checked("zenith_angle", zenith_angle, ZENITH_ANGLE).cos()


def beyond_weak(measure: float) -> str:
    """What to tell the user if `k^(7/6) ∫ Cn² z^(5/6) dz` is not below 1; else nothing."""
    if not measure >= 1:
        return ""
    return (
        f"k^(7/6) ∫ Cn² z^(5/6) dz is {measure:.3g}, and Rytov's theory holds only below 1. Use SplitStep, "
        f"or a cn2 that is {measure:.3g} times smaller."
    )
