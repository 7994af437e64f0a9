"""The telescope."""

import math
from dataclasses import replace
from typing import Any, Unpack

import torch

from ..core.component import PartOf
from ..core.grid import Grid
from ..core.quantity import DISTANCE, LENGTH, Value, choice
from ..core.values import Values
from ..pupils.aperture import Aperture
from .abbe import Source
from .base import Instrument, Options
from .illumination import PlaneWaves, on_axis
from .optics import Getter, Optics


class _SubAperture(PlaneWaves):
    """Coherent light, seen through the aperture moved to `centre`."""

    def __init__(self, centre: Value | None) -> None:
        super().__init__()
        self._declare("centre", centre, replace(DISTANCE, optional=True, axes=1, length=2, typical=1e-2))

    def _is_axial(self, v: Values) -> bool:
        return "centre" not in v

    def _source(self, v: Values, optics: Optics) -> Source:
        if "centre" not in v:
            return on_axis(v)
        y, x = (-v["centre"] / optics.na[..., 0]).split(1, -1)
        return Source(y, x, torch.ones_like(y))


def diameter_of(diameter: Value | None, aperture: Aperture | None) -> Value:
    """The diameter that was given, or else that of the circle about the axis that holds the aperture."""
    if diameter is not None:
        return diameter
    if not isinstance(aperture, Aperture):
        raise ValueError("Give a diameter in metres, or an aperture such as Circle(4.0) - Circle(1.0).")
    return 2 * aperture._reach(aperture._values())


class Telescope(Instrument):
    """A telescope focused at infinity, whose PSF is the far field of its aperture.

    Args:
        grid: The sampling of the sky, in radians.
        wavelength: In vacuum, in metres.
        diameter: Of the round pupil, in metres. With an `aperture` it is only the circle on which the
            Zernike modes and masks are defined, by default the smallest that holds the aperture.
        aperture: Any shape, in metres, in place of the round pupil.
        coherent: Whether the input is a field, as from a target lit by a laser, and not an intensity.
        centre: In the coherent mode, the (y, x) in metres to which the aperture is moved; it then passes
            the frequencies around `centre / wavelength`. Shape (L, 2) gives L sub-aperture images.
        options: Those of every instrument: `pupil`, `spectrum`, `field_zernike`, `detector`, `boundary`,
            `padding`, `pixels` and `pupil_samples`.

    >>> telescope = Telescope(Grid(64, 2e-8), wavelength=1e-6, diameter=8.0)
    >>> round(float(telescope.encircled_energy(telescope.resolution())), 2)
    0.84
    """

    def __init__(
        self,
        grid: Grid,
        wavelength: Value,
        diameter: Value | None = None,
        *,
        aperture: Aperture | None = None,
        coherent: bool = False,
        centre: Value | None = None,
        **options: Unpack[Options],
    ) -> None:
        if not choice("coherent", coherent, (False, True)) and centre is not None:
            raise ValueError(
                "Moving the aperture changes only a coherent image. With centre, set coherent=True."
            )
        super().__init__(grid, wavelength, _SubAperture(centre) if coherent else None, **options)
        if max(self.grid.extent) > math.pi:
            raise ValueError(
                f"The grid spans {max(self.grid.extent):g} rad of sky. Its spacing is in radians: write "
                "0.2 * torchoptics.units.arcsec for 0.2 arcseconds."
            )
        self._declare("diameter", diameter_of(diameter, aperture), LENGTH)
        self._declare_part("aperture", aperture, PartOf("aperture", Aperture))
        self._finish_building()

    def _check(self, v: Values) -> None:
        super()._check(v)
        self._check_aperture(v)

    def _numerical_aperture(self, get: Getter) -> Any:
        return get("diameter") / 2

    def _pupil_radius(self, get: Getter) -> Any:
        return get("diameter") / 2
