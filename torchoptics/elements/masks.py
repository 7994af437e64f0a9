"""Masks of free phase, amplitude and height."""

import math

import torch
from torch import Tensor

from ..core.grid import Grid
from ..core.quantity import INDEX, LENGTH, WAVELENGTH, Quantity, Value, count, number
from ..core.values import Values
from ..functional.numeric import phasor
from .thin import ThinElement

# The Fraunhofer lines that define an Abbe number, in metres.
_LINE_F, _LINE_D, _LINE_C = 486.1327e-9, 587.5618e-9, 656.2725e-9


class _MapElement(ThinElement):
    """An element made from one map, whose pixels each cover a whole number of samples."""

    def __init__(self, grid: Grid, name: str, value: Value, quantity: Quantity, levels: int | None) -> None:
        super().__init__(grid)
        self._name = name
        self.levels = None if levels is None else count("levels", levels, at_least=2)
        self.declare(name, value, quantity)

    def check(self, v: Values) -> None:
        super().check(v)
        shape = v[self._name].shape[-2:]
        if any(n % pixels for n, pixels in zip(self.grid.shape, shape, strict=True)):
            raise ValueError(
                f"{self._name} has {shape[0]} × {shape[1]} pixels, which do not tile the grid's "
                f"{self.grid.shape[0]} × {self.grid.shape[1]} samples. Give it the grid's shape, or one that "
                "divides it."
            )

    def _quantised(self, share: Tensor, cyclic: bool = False) -> Tensor:
        """The nearest level in [0, 1], with the gradient of the unrounded value (straight through)."""
        if self.levels is None:
            return share
        fixed, steps = share.detach(), self.levels if cyclic else self.levels - 1
        return ((fixed if cyclic else fixed.clamp(0, 1)) * steps).round() / steps + (share - fixed)

    def _spread(self, pixels: Tensor) -> Tensor:
        for dim in (-2, -1):
            if pixels.shape[dim] != self.grid.shape[dim]:
                pixels = pixels.repeat_interleave(self.grid.shape[dim] // pixels.shape[dim], dim)
        return pixels


class PhaseMask(_MapElement):
    """A delay `exp(iφ)` that is the same at every wavelength, as on an ideal spatial light modulator.

    Args:
        grid: The sampling of the field.
        phase: The map `φ` (..., M, N) in radians. Its shape is the grid's, or divides it for larger pixels.
        levels: Round to this many equal steps over 2π. Gradients pass straight through the rounding.

    >>> mask = PhaseMask(Grid((1, 2), 8e-6), [[0.2, 1.4]], levels=4)
    >>> [round(x, 3) for x in mask.transmission().angle()[0].tolist()]
    [0.0, 1.571]
    """

    def __init__(self, grid: Grid, phase: Value, *, levels: int | None = None) -> None:
        super().__init__(grid, "phase", phase, Quantity("rad", axes=2), levels)
        self.resolve()

    def transmit(self, v: Values) -> Tensor:
        return self._spread(phasor(self._quantised(v["phase"] / (2 * math.pi), cyclic=True), v.dtype))


class AmplitudeMask(_MapElement):
    """A real factor `t` on the field, `t · u`. `learnable(value, bounds=(0, 1))` keeps a trained one passive.

    Args:
        grid: The sampling of the field.
        amplitude: The map (..., M, N). Its shape is the grid's, or divides it for larger pixels.
        levels: Round to this many equally spaced values from 0 to 1. Gradients pass straight through.

    >>> AmplitudeMask(Grid((1, 4), 8e-6), [[0.0, 0.5]])(torch.ones(1, 4)).real.tolist()
    [[0.0, 0.0, 0.5, 0.5]]
    """

    def __init__(self, grid: Grid, amplitude: Value, *, levels: int | None = None) -> None:
        super().__init__(grid, "amplitude", amplitude, Quantity(axes=2), levels)
        self.resolve()

    def transmit(self, v: Values) -> Tensor:
        return self._spread(self._quantised(v["amplitude"]).to(v.dtype))


class HeightMask(_MapElement):
    """A thin relief in a clear material: `exp(2πi (n(λ) − n₀) h / λ)`.

    Args:
        grid: The sampling of the field.
        wavelength: In vacuum, in metres.
        height: The map `h` (..., M, N) in metres. Its shape is the grid's, or divides it for larger pixels.
        index: The material's refractive index `n`: one for each wavelength, or with `abbe_number` that at
            587.6 nm.
        abbe_number: Makes the index follow Cauchy's `A + B/λ²` with this `(n_d − 1)/(n_F − n_C)`.
        medium_index: The index `n₀` of the surrounding medium.
        levels: Round to this many equally spaced heights from 0 to `max_height`. Gradients pass straight
            through.
        max_height: The highest level, in metres.

    >>> plate = HeightMask(Grid(1, 8e-6), wavelength=500e-9, height=[[250e-9]], index=1.5)
    >>> round(float(plate.transmission().angle()), 4)
    1.5708
    """

    def __init__(
        self,
        grid: Grid,
        wavelength: Value,
        height: Value,
        *,
        index: Value = 1.5,
        abbe_number: Value | None = None,
        medium_index: Value = 1.0,
        levels: int | None = None,
        max_height: float | None = None,
    ) -> None:
        super().__init__(grid, "height", height, Quantity("m", axes=2, typical=1e-7), levels)
        if (levels is None) != (max_height is None):
            raise ValueError(
                f"levels={levels} and max_height={max_height} set the steps together. Give both or neither."
            )
        self.max_height = None if max_height is None else number("max_height", max_height, LENGTH)
        self.declare("wavelength", wavelength, WAVELENGTH)
        self.declare("index", index, INDEX)
        self.declare("abbe_number", abbe_number, Quantity(above=0, optional=True))
        self.declare("medium_index", medium_index, INDEX)
        self.resolve()

    def transmit(self, v: Values) -> Tensor:
        height, wavelength, index = v["height"], v.plane("wavelength"), v.plane("index")
        if self.max_height is not None:
            height = self._quantised(height / self.max_height) * self.max_height
        if "abbe_number" in v:
            bluer = (torch.pow(wavelength, -2) - _LINE_D**-2) / (_LINE_F**-2 - _LINE_C**-2)
            index = index + (index - 1) / v.plane("abbe_number") * bluer
        return self._spread(phasor((index - v.plane("medium_index")) / wavelength * height, v.dtype))
