"""Plane and spherical waves."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from ..core.grid import Grid
from ..core.quantity import DISTANCE, INDEX, WAVELENGTH, Quantity, Value
from ..core.values import Values
from ..functional.carrier import with_carrier
from ..functional.numeric import phasor
from .thin import CENTRE, Planar

_TILT = Quantity("rad", at_least=-math.pi / 2, at_most=math.pi / 2, axes=1, length=2, typical=1e-3)


class Source(Planar):
    """A layer that makes a field and takes none."""

    _finest = 1 + 1e-9  # The highest frequency that the grid carries, as a share of Nyquist's.

    def __init__(self, grid: Grid, wavelength: Value, amplitude: Value, medium_index: Value) -> None:
        super().__init__(grid)
        self.declare("wavelength", wavelength, WAVELENGTH)
        self.declare("amplitude", amplitude, Quantity())
        self.declare("medium_index", medium_index, INDEX)

    def forward(self, **overrides: Any) -> Tensor:
        """The field (..., H, W)."""
        v = self.resolve(overrides)

        def build() -> Tensor:
            self._check_sampling(v, v.nominal("wavelength") / v.nominal("medium_index"))
            wavelength = v.plane("wavelength") / v.plane("medium_index")
            field = self._field(v, wavelength)
            if "distance" in v and any(map(v.varies, ("distance", "wavelength", "medium_index"))):
                return with_carrier(field, v.plane("distance") / wavelength)
            return field

        uses = [name for name in v.names() if name != "amplitude"]
        return self.cached("field", v, build, uses) * v.plane("amplitude").to(v.dtype)

    def _field(self, v: Values, wavelength: Tensor) -> Tensor:
        """The field of unit amplitude, for the wavelength in the medium. Its carrier has no derivatives."""
        raise NotImplementedError

    def _highest_frequency(self, v: Values, wavelength: np.ndarray, axis: int) -> np.ndarray:
        """The finest fringes along an axis that hold light, in cycles per metre."""
        raise NotImplementedError

    def _check_sampling(self, v: Values, wavelength: np.ndarray) -> None:
        for axis in self._live_axes():
            frequency = float(self._highest_frequency(v, wavelength, axis).max())
            step = self.grid.spacing[axis]
            if 2 * frequency * step > self._finest:
                self.warn(
                    "spacing",
                    f"spacing={step:g} m is too coarse for this wave, which needs less than "
                    f"{0.5 / frequency:.3g} m. Use a finer grid.",
                )


class PlaneWave(Source):
    """`A exp(ik (y sin θy + x sin θx))`.

    Args:
        grid: The sampling of the field.
        wavelength: In vacuum, in metres.
        angle: The tilts `(θy, θx)` toward +y and +x, in radians in the medium.
        amplitude: `A`.
        medium_index: The refractive index.

    >>> wave = PlaneWave(Grid(8, 1e-6), wavelength=500e-9, angle=(0.0, math.asin(0.125)))()
    >>> round(float(wave[4, 5].angle()), 4)
    1.5708
    """

    _finest = 1 - 1e-9  # At Nyquist's frequency, opposite tilts have the same samples.

    def __init__(
        self,
        grid: Grid,
        wavelength: Value,
        *,
        angle: Value = (0.0, 0.0),
        amplitude: Value = 1.0,
        medium_index: Value = 1.0,
    ) -> None:
        super().__init__(grid, wavelength, amplitude, medium_index)
        self.declare("angle", angle, _TILT)
        self.resolve()

    def check(self, v: Values) -> None:
        super().check(v)
        angle = v.host("angle")
        if angle is not None and ((np.sin(angle) ** 2).sum(-1) > 1).any():
            raise ValueError(
                f"angle={angle.tolist()} is impossible: the squares of its sines must add up to at most 1."
            )

    def _highest_frequency(self, v: Values, wavelength: np.ndarray, axis: int) -> np.ndarray:
        return abs(np.sin(v.nominal("angle")[..., axis])) / wavelength

    def _field(self, v: Values, wavelength: Tensor) -> Tensor:
        (y, x), sines = self.grid.coordinates(v.device), v["angle"].sin().unsqueeze(-2).unsqueeze(-2)
        down, across = sines.unbind(-1)
        return phasor(y * down / wavelength, v.dtype) * phasor(x * across / wavelength, v.dtype)


class SphericalWave(Source):
    """The exact wave of a point, `A (|z|/r) exp(±ikr)`, whose magnitude is `A` opposite the point.

    On a grid of one row or column it is the far wave of a line, which falls as `√(|z|/r)`.

    Args:
        grid: The sampling of the field.
        wavelength: In vacuum, in metres.
        distance: How far the wave has come from the point, `z`. If negative, it converges on a point ahead.
        centre: The (y, x) position of the point.
        amplitude: `A`.
        medium_index: The refractive index.

    >>> float(SphericalWave(Grid(8, 1e-6), wavelength=500e-9, distance=1e-3)()[4, 4].abs())
    1.0
    """

    def __init__(
        self,
        grid: Grid,
        wavelength: Value,
        distance: Value,
        *,
        centre: Value = (0.0, 0.0),
        amplitude: Value = 1.0,
        medium_index: Value = 1.0,
    ) -> None:
        super().__init__(grid, wavelength, amplitude, medium_index)
        self.declare("distance", distance, DISTANCE)
        self.declare("centre", centre, CENTRE)
        self.resolve()

    def check(self, v: Values) -> None:
        super().check(v)
        distance = v.host("distance")
        if distance is not None and not distance.all():
            raise ValueError(
                "distance=0 is impossible: the point must lie before or behind the grid's plane."
            )

    def _highest_frequency(self, v: Values, wavelength: np.ndarray, axis: int) -> np.ndarray:
        edge, distance = self._farthest(v, axis), abs(v.nominal("distance"))
        return np.maximum(edge / np.hypot(edge, distance) / wavelength, 0.5 / distance)

    def _field(self, v: Values, wavelength: Tensor) -> Tensor:
        (y, x), distance = self._about_centre(v), v.plane("distance")
        path = (distance**2 + y * y + x * x).sqrt()
        size = (distance.abs() / path) ** (len(self._live_axes()) / 2)
        # This form keeps its precision at any distance.
        detour = distance.sign() * (y * y + x * x) / (path + distance.abs())
        cycles = detour / wavelength + (distance / wavelength).detach().frac()
        return phasor(cycles, v.dtype) * size.to(v.dtype)
