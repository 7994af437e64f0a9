"""Turbulence along a path."""

import math
from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from ..core.quantity import Quantity, Value, choice, count
from ..core.random_field import RandomField
from ..core.values import Values
from ..functional.numeric import safe_sqrt
from .ensemble import RandomMedium
from .media import Paths, Problems, Slab, as_positions, thick_slices
from .profile import SCINTILLATION, Profile, equivalent_screens
from .quantities import CN2, INNER_SCALE, OUTER_SCALE
from .scintillation import scintillation_problem
from .screen import coarse_spacing
from .von_karman import FRIED, unit_spectrum, unit_structure, unit_variance

# Beyond this outer scale in metres, the piston would swamp the detail in single precision.
_LARGEST_WITH_PISTON = 1e3
_NO_SCINTILLATION = 4e-6  # An index below which the amplitude changes by under a thousandth.


class Turbulence(RandomMedium):
    """Von Kármán turbulence along a path, as independent slices.

    A slice of thickness `Δz` is a `PhaseScreen` with `r0^(−5/3) = 0.423 k² Cn² Δz`.

    Args:
        cn2: The structure constant Cn² in m^(−2/3).
        slices: How many screens stand for the path.
        outer_scale: In metres. Above 1 km, draws leave out the piston.
        inner_scale: In metres.
        weights: Factors (..., slices) on `cn2`, in the order in which the light meets the slices.
        positions: Where each slice's screen stands, from 0 at the input plane to 1 at the output plane. The
            slices are of equal thickness, and by default each has its screen in the middle.

    >>> from torchoptics import Grid
    >>> from torchoptics.turbulence import SplitStep
    >>> link = SplitStep(Grid(32, 5e-3), 1e-6, 1e3, Turbulence(1e-15, slices=4))
    >>> link.volume(link.sample()).shape
    torch.Size([4, 32, 32])
    """

    def __init__(
        self,
        cn2: Value,
        *,
        slices: int = 10,
        outer_scale: Value = math.inf,
        inner_scale: Value = 0.0,
        weights: Value | None = None,
        positions: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        self.slices = count("slices", slices)
        self.declare("cn2", cn2, CN2)
        self.declare("outer_scale", outer_scale, OUTER_SCALE)
        self.declare("inner_scale", inner_scale, INNER_SCALE)
        self.declare("weights", weights, Quantity(at_least=0, axes=1, length=self.slices, optional=True))
        self.positions = as_positions(positions)
        self.resolve()

    @classmethod
    def from_profile(
        cls,
        profile: Profile,
        *,
        slices: int = 10,
        towards: Literal["ground", "sky"] = "ground",
        **options: Any,
    ) -> Self:
        """Screens with the `r0` and the scintillation of `profile`, for light that goes `towards` an end.

        Each slice has the profile's mean Cn², and its screen stands where it keeps `∫ Cn² z^(5/6) dz`.
        Propagate over the profile's last height, divided by the cosine of the zenith angle.
        """
        upwards = choice("towards", towards, ("ground", "sky")) == "sky"
        means, places = equivalent_screens(profile, slices, upwards)
        options.setdefault("positions", places.tolist())
        return cls(float(means.mean()), slices=slices, weights=means / means.mean(), **options)

    def _plan(self, v: Values, slab: Slab) -> RandomField:
        if slab.periodic:
            return RandomField(slab.grid, padding=1, split=False, fold=True, piston=False)
        piston = bool(np.all(v.exact("outer_scale") <= _LARGEST_WITH_PISTON))
        return RandomField(slab.grid, fold=True, piston=piston)

    def noise_shape(self, v: Values, slab: Slab) -> tuple[int, int]:
        return self.slices, self._plan(v, slab).size

    def gains(self, v: Values, slab: Slab) -> Tensor:
        weights = v["weights"] if "weights" in v else v["cn2"].new_ones(self.slices)
        strength = (FRIED * v.plane("cn2") * slab.distance / self.slices).unsqueeze(-1)
        return safe_sqrt(strength * weights.unsqueeze(-1).unsqueeze(-1))

    def paths(self, v: Values, slab: Slab, noise: Tensor | None) -> Paths:
        plan = self._plan(v, slab)
        spectrum = unit_spectrum(v, plan, v.dtype)
        gains, white = self.gains(v, slab).to(v.dtype).unbind(-3), torch.as_tensor(noise).unbind(-2)
        return lambda j: plan.field(spectrum, white[j]) * gains[j]

    def _covariance(self, v: Values, slab: Slab, dy: Tensor, dx: Tensor) -> Tensor:
        return -unit_structure(dy, dx, v["outer_scale"], v["inner_scale"]).unsqueeze(-3) / 2

    def on_lattice(self, v: Values, slab: Slab) -> Tensor:
        if not slab.periodic:
            return super().on_lattice(v, slab)
        power = unit_spectrum(v, self._plan(v, slab), torch.float64).lattice ** 2
        return torch.fft.fft2(power, slab.grid.shape).real.unsqueeze(-3)

    def piston(self, v: Values, slab: Slab) -> Tensor:
        if slab.periodic:
            return super().piston(v, slab)
        return unit_variance(v["outer_scale"], v["inner_scale"]).unsqueeze(-1).unsqueeze(-1)

    def _nominal_strengths(self, v: Values, slab: Slab) -> np.ndarray:
        """The largest `∫ Cn² dz` of each slice over the batch."""
        weights = v.nominal("weights") if "weights" in v else 1.0
        each = v.nominal("cn2")[..., None] * weights * np.ones(self.slices) * slab.length / self.slices
        return each.reshape(-1, self.slices).max(0)

    def weakness(self, v: Values, slab: Slab) -> float:
        """`k^(7/6) ∫ Cn² z^(5/6) dz`."""
        behind = (1 - np.array(self.places(v))) * slab.length / slab.medium_index
        return (2 * math.pi / slab.wavelength) ** (7 / 6) * float(
            self._nominal_strengths(v, slab) @ behind ** (5 / 6)
        )

    def problems(self, v: Values, slab: Slab, paths: Paths | None) -> Problems:
        k, strengths = 2 * math.pi / slab.wavelength, self._nominal_strengths(v, slab)
        if strengths.any() and (
            problem := coarse_spacing(slab.grid, (FRIED * k**2 * strengths.sum()) ** -0.6)
        ):
            yield "spacing", problem
        elif SCINTILLATION * self.weakness(v, slab) > _NO_SCINTILLATION:
            zones = (1 - np.array(self.places(v))) * slab.length * slab.wavelength / slab.medium_index
            scales = float(v.nominal("outer_scale").min()), float(v.nominal("inner_scale").min())
            shares = (strengths / strengths.sum()).round(4)
            if problem := scintillation_problem(
                slab.grid, slab.periodic, tuple(zones), tuple(shares), scales
            ):
                yield "spacing", problem
        # A screen near one side of its slice stands for turbulence that is about as near.
        off_centre = np.abs(np.array(self.places(v)) * self.slices - np.arange(self.slices) - 0.5)
        thickness = np.abs(1 - 2 * off_centre) * slab.length / self.slices / slab.medium_index
        within = SCINTILLATION * 6 / 11 * k ** (7 / 6) * (strengths * thickness ** (5 / 6)).max()
        yield from thick_slices(within, self.slices, 11 / 6)
