"""A mirror whose shape is set by commands."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core import modes as torch_modes
from ..core.component import Layer
from ..core.grid import Grid
from ..core.inputs import as_field
from ..core.quantity import LENGTH, PATH, WAVELENGTH, Quantity, Value
from ..core.values import Values
from ..functional.numeric import phasor
from ..limits import check_array
from ..pupils.terms import PupilTerm
from ..pupils.zernike import noll_indices, zernike_stack
from .beam import beam_diameter, counts, plane_grid

_METRES = "It is an optical path in metres: write 100e-9 for 100 nm."
_COMMANDS = replace(PATH, at_least=-1e-2, at_most=1e-2, axes=1, hint=_METRES)
_STROKE = replace(LENGTH, at_most=1e-2, optional=True, hint=_METRES)
_COUPLING = Quantity(above=0, at_most=0.9, hint="Write 0.15 for 15 %.")
_STEEPEST = 0.4  # Cycles of phase between samples. At 0.5 the field aliases outright.
_STEEP_SHARE = 0.05  # Of the pupil, which may be steeper than that.


class DeformableMirror(Layer, PupilTerm):
    """A mirror that adds the optical path `W = Σ c_k f_k(y, x)`, which is twice the height of its surface.

    As a layer it multiplies a field by `exp(2πi W/λ)`. In `Pupil(terms=[mirror])` it is scaled to the pupil,
    and needs no wavelength, nor a grid unless it has `influence` maps. Give one of `actuators`, `modes` and
    `influence`.

    Args:
        grid: The sampling of the field.
        wavelength: In vacuum, in metres.
        actuators: Their number across the pupil, or (rows, columns). The outer ones stand on the rim, and
            they are listed row by row. Each has the Gaussian influence `f = coupling ** (r / pitch)²`.
        modes: Zernike modes of unit RMS: a count, for Noll 1 to that number, or a list of Noll indices.
        influence: Any functions `f_k`, measured ones for instance, as maps (K, H, W) on `grid`.
        commands: The `c_k` (..., K), in metres of optical path. By default the mirror is flat.
        stroke: Commands are clipped to plus and minus this many metres.
        coupling: How far an actuator moves the mirror at its neighbour, as a share of its own movement.
        diameter: Of the pupil, in metres. By default it spans the grid.

    >>> mirror = DeformableMirror(Grid(16, 1e-3), 500e-9, actuators=3, stroke=1e-7)
    >>> poke = torch.eye(9)[4] * 1e-6
    >>> [round(float(path) * 1e9) for path in mirror.wavefront(commands=poke)[8, [0, 8]]]
    [15, 100]
    """

    def __init__(
        self,
        grid: Grid | None = None,
        wavelength: Value | None = None,
        *,
        actuators: int | Sequence[int] | None = None,
        modes: int | Sequence[int] | None = None,
        influence: Value | None = None,
        commands: Value | None = None,
        stroke: Value | None = None,
        coupling: Value = 0.15,
        diameter: float | None = None,
    ) -> None:
        super().__init__()
        if sum(kind is not None for kind in (actuators, modes, influence)) != 1:
            raise ValueError("Give one of actuators, modes and influence, such as actuators=9.")
        if getattr(modes, "ndim", 0) > 1:
            raise ValueError("modes are Noll indices. Give maps of your own as influence=.")
        self.grid = None if grid is None else plane_grid(grid)
        self.diameter = None if grid is None else beam_diameter(grid, diameter)
        self.actuators = None if actuators is None else counts("actuators", actuators, 2)
        self.modes = None if modes is None else noll_indices(modes)
        self.declare("wavelength", wavelength, replace(WAVELENGTH, optional=True))
        self.declare("influence", influence, Quantity(axes=3, optional=influence is None))
        self.declare("commands", np.zeros(self.size) if commands is None else commands, _COMMANDS)
        self.declare("stroke", stroke, _STROKE)
        self.declare("coupling", coupling, _COUPLING)
        self.resolve()

    @property
    def size(self) -> int:
        """The number of commands, K."""
        if self.actuators or self.modes:
            return math.prod(self.actuators) if self.actuators else len(self.modes or ())
        maps: Any = self.influence
        return (maps() if callable(maps) else maps).shape[-3]

    @property
    def output_grid(self) -> Grid:
        """The sampling of the result, which is `grid`."""
        if self.grid is None:
            raise ValueError("This needs the mirror's grid. Build it as DeformableMirror(grid, wavelength).")
        return self.grid

    def forward(self, field: Tensor, **overrides: Any) -> Tensor:
        """Reflect a field (..., H, W). A call may bring its own `commands=`."""
        field = as_field(field, self.output_grid.shape)
        return field * self._reflection(field, overrides)

    def adjoint(self, field: Tensor, **overrides: Any) -> Tensor:
        """Apply the adjoint of `forward`, which undoes it."""
        field = as_field(field, self.output_grid.shape)
        return field * self._reflection(field, overrides).conj()

    def wavefront(self, **overrides: Any) -> Tensor:
        """The optical path `W` (..., H, W) on `grid`, in metres."""
        v = self.resolve(overrides)
        return self._on_grid(v).to(v.dtype)

    def check(self, v: Values) -> None:
        if (given := v.shape("commands")[-1]) != self.size:
            raise ValueError(
                f"commands has {given} values in its last dimension, but the mirror takes {self.size}. "
                "Flatten rows and columns of actuators into one list."
            )
        if "influence" not in v:
            return
        if self.actuators or self.modes:
            raise ValueError("influence cannot be added to a mirror of actuators or modes. Build another.")
        if (shape := v.shape("influence"))[-3:] != (self.size, *self.output_grid.shape):
            raise ValueError(f"influence has shape {shape}, but must be (K, H, W) on {self.output_grid}.")

    def path(self, v: Values, y: Tensor, x: Tensor) -> Tensor:
        commands = v["commands"]
        if "stroke" in v:
            commands = commands.clamp(-v["stroke"].unsqueeze(-1), v["stroke"].unsqueeze(-1))
        if self.actuators:
            self._check_pitch(v, y, x)
            rows, columns = (
                v.plane("coupling") ** (_in_pitches(place, n) ** 2)
                for place, n in zip((y, x.mT), self.actuators, strict=True)
            )
            return rows @ commands.unflatten(-1, self.actuators) @ columns.mT
        if self.modes:
            shrink = (y * y + x * x).clamp(min=1).rsqrt()  # Beyond the rim, the polynomials would explode.
            return _combine(commands, zernike_stack(self.modes, y * shrink, x * shrink))
        rows, columns = (
            _cubic(place, samples.flatten()) for place, samples in zip((y, x.mT), self._radii(v), strict=True)
        )
        return rows @ _combine(commands, v["influence"]) @ columns.mT

    def slope(self, v: Values) -> float:
        host = v.on_host()
        if host is None:
            return 0.0
        samples = 8 * math.ceil(math.sqrt(self.size) + 2)
        y, x = Grid(samples, 2 / samples).coordinates()
        squares = sum(slope**2 for slope in torch.gradient(self.path(host, y, x), dim=(-2, -1)))
        return float(squares[..., y * y + x * x < 1].mean(-1).max().sqrt()) * samples / 2  # type: ignore[index]

    def _radii(self, v: Values) -> tuple[Tensor, Tensor]:
        y, x = self.output_grid.coordinates(v.device)
        return y * (2 / (self.diameter or 1)), x * (2 / (self.diameter or 1))

    def _on_grid(self, v: Values) -> Tensor:
        check_array("The mirror", v.batch_shape() + self.output_grid.shape, "Use a smaller grid or batch")
        return self.path(v, *self._radii(v))

    def _reflection(self, field: Tensor, overrides: dict[str, Any]) -> Tensor:
        v = self.resolve(overrides, field)
        v.batch_shape(field.shape[:-2])
        if "wavelength" not in v:
            raise ValueError("To reflect a field the mirror needs a wavelength, such as wavelength=500e-9.")

        def build() -> Tensor:
            cycles = self._on_grid(v) / v.plane("wavelength")
            self._check_steps(v, cycles)
            return phasor(cycles, v.dtype)

        # The commands of a loop never come again, so keeping them would only cost.
        return build() if "commands" in overrides else self.cached("reflection", v, build)

    def _check_steps(self, v: Values, cycles: Tensor) -> None:
        if "steps" in self.declared.warned or (seen := torch_modes.read(cycles)) is None:
            return
        y, x = (torch_modes.read(place) for place in self._radii(v))
        inside = y * y + x * x <= 1  # type: ignore[operator]
        pairs = inside[1:] & inside[:-1], inside[:, 1:] & inside[:, :-1]
        steps = [np.abs(np.diff(seen, axis=i - 2)[..., pairs[i]]) for i in (0, 1) if pairs[i].any()]
        if any((each > _STEEPEST).mean(-1).max() > _STEEP_SHARE for each in steps):
            step = max(np.quantile(each, 1 - _STEEP_SHARE, -1, method="higher").max() for each in steps)
            self.warn(
                "steps",
                f"these commands turn the phase by {step:.2g} waves between samples, so the field aliases. "
                f"Use a spacing {math.ceil(step / _STEEPEST)} times finer, or a smaller stroke.",
            )

    def _check_pitch(self, v: Values, y: Tensor, x: Tensor) -> None:
        """Warn if an actuator's bump could fall between the samples."""
        width = (-2 * np.log(v.nominal("coupling").min())) ** -0.5  # Its standard deviation, in pitches.
        for place, actuators in zip((y, x.mT), self.actuators or (), strict=True):
            if place.shape[-2] > 1 and (seen := torch_modes.read(place)) is not None:
                samples, needed = 2 / np.abs(np.diff(seen[..., :2, 0])).max(), 1.5 * (actuators - 1) / width
                if samples < 0.95 * needed:
                    self.warn(
                        "pitch",
                        f"{samples:.0f} samples across the pupil do not resolve {actuators} actuators. Use "
                        f"{math.ceil(needed)} or more (in an instrument, pupil_samples or more padding).",
                    )


def _in_pitches(place: Tensor, actuators: int) -> Tensor:
    """How far places (..., N, 1), in pupil radii, are from each actuator of a row: (..., N, actuators)."""
    return (place + 1) * ((actuators - 1) / 2) - torch.arange(actuators, device=place.device)


def _combine(commands: Tensor, maps: Tensor) -> Tensor:
    return torch.einsum("...k,...kyx->...yx", commands, maps)


def _cubic(place: Tensor, samples: Tensor) -> Tensor:
    """Weights (..., N, M) that interpolate M even `samples` at places (..., N, 1), by Keys's cubic."""
    t = (place.clamp(samples[0], samples[-1]) - samples).abs() / (samples[1] - samples[0])
    weights = torch.where(t < 1, (1.5 * t - 2.5) * t * t + 1, -0.5 * (t - 1) * (2 - t).clamp(min=0) ** 2)
    return weights / weights.sum(-1, keepdim=True)
