"""Jones calculus on fields (..., 2, H, W), whose components are x and then y."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.grid import Grid
from ..core.inputs import as_field
from ..core.quantity import ANGLE, FRACTION, Value, choice
from ..core.values import Values
from ..functional.numeric import abs2, phasor
from .thin import Planar

_HALF = math.sqrt(0.5)
_STATES: dict[str, tuple[complex, complex]] = {
    "x": (1, 0),
    "y": (0, 1),
    "diagonal": (_HALF, _HALF),
    "antidiagonal": (_HALF, -_HALF),
    "left": (_HALF, 1j * _HALF),
    "right": (_HALF, -1j * _HALF),
}


def _as_jones(field: Any, shape: Sequence[int] | None = None) -> Tensor:
    field = as_field(field, shape)
    if field.ndim < 3 or field.shape[-3] != 2:
        raise ValueError(
            f"The field has shape {tuple(field.shape)}, but a polarized one must be (..., 2, H, W). Make one "
            'from a scalar field with polarize(field, "x").'
        )
    return field


def polarize(field: Tensor, polarization: str | Sequence[complex] | Tensor) -> Tensor:
    """Give a scalar field (..., H, W) a polarization, as (..., 2, H, W).

    Args:
        field: The scalar field.
        polarization: "x", "y", "diagonal", "antidiagonal", "left" or "right"; or a Jones vector
            `(Ex, Ey)`, which is used as it is. A tensor (..., 2) gives one to each member of a batch.
            "left" is `(1, i)/√2`, which turns from +x toward +y as time passes.

    >>> stokes(polarize(torch.ones(1, 1), "y")).flatten().tolist()
    [1.0, -1.0, 0.0, 0.0]
    """
    field = as_field(field)
    if isinstance(polarization, str):
        return torch.stack([field * x for x in _STATES[choice("polarization", polarization, _STATES)]], -3)
    vector = polarization
    if not isinstance(vector, Tensor):
        vector = torch.tensor(vector, dtype=field.dtype)
    if vector.shape[-1:] != (2,):
        raise ValueError(f"polarization must be a name or a Jones vector (Ex, Ey), got {polarization!r}.")
    return field.unsqueeze(-3) * vector.to(field, non_blocking=not field.is_cpu).unsqueeze(-1).unsqueeze(-1)


def stokes(field: Tensor) -> Tensor:
    """The Stokes parameters (..., 4, H, W): irradiance, and the excess of "x", "diagonal" and "left"."""
    x, y = _as_jones(field).unbind(-3)
    cross = 2 * x.conj() * y
    return torch.stack([abs2(x) + abs2(y), abs2(x) - abs2(y), cross.real, cross.imag], -3)


class JonesElement(Planar):
    """A uniform element that passes light polarized along its axis unchanged, and scales the rest."""

    def __init__(self, grid: Grid, angle: Value) -> None:
        super().__init__(grid)
        self.declare("angle", angle, ANGLE)

    def _across(self, v: Values) -> Tensor:
        """The factor (..., 1, 1) on light that is polarized across the axis."""
        raise NotImplementedError

    def forward(self, field: Tensor, **overrides: Any) -> Tensor:
        """Pass a field (..., 2, H, W). Parameters broadcast against the dimensions before the 2."""
        return self._transmit(field, overrides, adjoint=False)

    def adjoint(self, field: Tensor, **overrides: Any) -> Tensor:
        """Apply the adjoint of `forward`."""
        return self._transmit(field, overrides, adjoint=True)

    def _transmit(self, field: Tensor, overrides: dict[str, Any], adjoint: bool) -> Tensor:
        field = _as_jones(field, self.grid.shape)
        v = self.resolve(overrides, field)
        v.batch_shape(field.shape[:-3])
        (x, y), factor = field.unbind(-3), self._across(v)
        cos, sin = v.plane("angle").cos().to(v.dtype), v.plane("angle").sin().to(v.dtype)
        along, across = cos * x + sin * y, (cos * y - sin * x) * (factor.conj() if adjoint else factor)
        return torch.stack([cos * along - sin * across, sin * along + cos * across], -3)


class Polarizer(JonesElement):
    """A linear polarizer: the Jones matrix `diag(1, leakage)`, turned by `angle`.

    Args:
        grid: The sampling of the field.
        angle: The direction that passes, from +x toward +y, in radians.
        leakage: The share of the amplitude across it that also passes; 0.01 is an extinction of 10⁴ : 1.

    >>> light = Polarizer(Grid(1, 1e-6), angle=math.pi / 3)(polarize(torch.ones(1, 1), "x"))
    >>> round(float(stokes(light)[0]), 4)  # Malus's law.
    0.25
    """

    def __init__(self, grid: Grid, angle: Value = 0.0, *, leakage: Value = 0.0) -> None:
        super().__init__(grid, angle)
        self.declare("leakage", leakage, FRACTION)
        self.resolve()

    def _across(self, v: Values) -> Tensor:
        return v.plane("leakage").to(v.dtype)


class WavePlate(JonesElement):
    """A linear retarder: the Jones matrix `diag(1, exp(i · retardance))`, turned by `angle`.

    Args:
        grid: The sampling of the field.
        retardance: The delay of the slow axis, in radians: π/2 for a quarter wave and π for a half.
        angle: The direction of the fast axis, from +x toward +y, in radians.

    >>> light = WavePlate(Grid(1, 1e-6), math.pi / 2)(polarize(torch.ones(1, 1), "diagonal"))
    >>> round(float(stokes(light)[3]), 4)  # Circular.
    1.0
    """

    def __init__(self, grid: Grid, retardance: Value, angle: Value = 0.0) -> None:
        super().__init__(grid, angle)
        self.declare("retardance", retardance, ANGLE)
        self.resolve()

    def _across(self, v: Values) -> Tensor:
        return phasor(v.plane("retardance") / (2 * math.pi), v.dtype)
