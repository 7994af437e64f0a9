"""What lies between two planes: a known volume or stack of screens, or a random one."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core import modes
from ..core.component import Component
from ..core.grid import Grid
from ..core.learnable import Learnable
from ..core.quantity import FRACTION, Quantity, Value, number
from ..core.values import Values

Paths = Callable[[int], Tensor]
"""The optical path (..., H, W) in metres of the slice with a given number."""
Problems = Iterator[tuple[str, str]]
"""Topics and messages of warnings."""

MOST_SCINTILLATION = 0.1
"""The scintillation index that may build up within a slice, which is then still thin."""


class Slab(NamedTuple):
    """The space that a medium fills. `wavelength` (the shortest) and `length` are host values, for checks."""

    grid: Grid
    distance: Tensor
    periodic: bool
    wavelength: float
    length: float
    medium_index: float

    @property
    def lattice(self) -> Grid:
        """A period that holds each separation on the grid."""
        return Grid([n if self.periodic else 2 * n for n in self.grid.shape], self.grid.spacing)

    def separations(self) -> tuple[Tensor, Tensor]:
        """`dy` and `dx` on the `lattice`, in FFT order."""
        dy, dx = map(torch.fft.ifftshift, self.lattice.coordinates(self.distance.device))
        return dy, dx


class Medium(Component):
    """Slices across the axis. Each acts on light as a thin screen."""

    positions: list[float] | None = None

    def check(self, v: Values) -> None:
        places = self.positions
        if places is not None and (len(places) != self.slice_count(v) or places != sorted(places)):
            raise ValueError(
                f"positions must be {self.slice_count(v)} increasing values, one per screen, got {places}."
            )

    def slice_count(self, v: Values) -> int:
        raise NotImplementedError

    def places(self, v: Values) -> list[float]:
        """Where the screens stand, as shares of the distance."""
        slices = self.slice_count(v)
        return self.positions or [(j + 0.5) / slices for j in range(slices)]

    def paths(self, v: Values, slab: Slab, noise: Tensor | None) -> Paths:
        raise NotImplementedError

    def problems(self, v: Values, slab: Slab, paths: Paths | None) -> Problems:
        """Whether the spacing and the steps carry the medium, judged by the slice that varies most."""
        if paths is None or not slab.distance.is_cpu or modes.faking():
            return
        with torch.no_grad():
            spreads = [modes.read(paths(j).diff().abs().sum()) for j in range(self.slice_count(v))]
            if spreads[0] is None:
                return
            phase = modes.read(paths(int(np.argmax(np.array(spreads)))))
        if phase is not None and phase.size:
            yield from self._judge(phase * (2 * math.pi / slab.wavelength), slab, len(spreads))

    def _judge(self, phase: np.ndarray, slab: Slab, slices: int) -> Problems:
        jumps = [np.abs(np.diff(phase, axis=axis)) for axis in (-2, -1) if phase.shape[axis] > 1]
        if any((jump > math.pi).mean() > 0.05 for jump in jumps):
            steep = max(float(np.quantile(jump, 0.95)) for jump in jumps)
            yield (
                "spacing",
                f"the phase of a slice jumps by {steep:.3g} rad between samples, and the grid carries π. Use "
                f"a spacing {math.ceil(steep / math.pi)} times finer.",
            )


class Sliced(Medium):
    """A medium that fills the whole distance, so that its slices stand for slabs of some thickness."""

    def _judge(self, phase: np.ndarray, slab: Slab, slices: int) -> Problems:
        yield from super()._judge(phase, slab, slices)
        # Mirrored, the slice has no seam to diffract at.
        for axis in (-2, -1):
            phase = np.concatenate([phase, np.flip(phase, axis)], axis)
        rows, columns = phase.shape[-2:]
        fy, fx = np.fft.fftfreq(rows, slab.grid.spacing[0]), np.fft.rfftfreq(columns, slab.grid.spacing[1])
        zone = slab.wavelength / slab.medium_index * slab.length / slices / 2  # λz over half a slice.
        chirp = math.pi * zone * (fy[:, None] ** 2 + fx**2)
        ripple = 2 * np.fft.irfft2(np.fft.rfft2(phase) * np.sin(chirp).astype(phase.dtype), (rows, columns))
        yield from thick_slices(float((ripple**2).mean((-2, -1)).max()), slices, 2)


def thick_slices(scintillation: float, slices: int, power: float) -> Problems:
    """Warn of too much `scintillation` within one slice. It falls at least as `slices ** -power`."""
    if scintillation > MOST_SCINTILLATION:
        enough = math.ceil(slices * (scintillation / MOST_SCINTILLATION) ** (1 / power))
        yield (
            "slices",
            f"with {slices} slices, a scintillation index of {scintillation:.2g} builds up within one, and a "
            f"thin screen stands for {MOST_SCINTILLATION} at most. Use {enough} slices or more.",
        )


def _planes(name: str, v: Values, grid: Grid) -> tuple[Tensor, ...]:
    if v.shape(name)[-2:] != grid.shape:
        raise ValueError(
            f"{name} has shape {v.shape(name)}, but must be (..., slices, {grid.shape[0]}, "
            f"{grid.shape[1]}) to match the grid."
        )
    return v[name].unbind(-3)


class Volume(Sliced):
    """A known refractive index, such as a thick sample.

    A slice of thickness `Δz` multiplies the field by `exp(ik · contrast · Δz)`.

    Args:
        contrast: The index less that of the surrounding medium, (..., slices, H, W). The slices are of equal
            thickness and fill the distance, in the order in which the light meets them.

    >>> from torchoptics.turbulence import SplitStep
    >>> slab = SplitStep(Grid(4, 1e-6), 1e-6, 5e-6, Volume(torch.full((2, 4, 4), 0.05)), boundary="periodic")
    >>> round(float(slab(torch.ones(4, 4))[0, 0].angle()), 3)  # A quarter of a wave.
    1.571
    """

    def __init__(self, contrast: Value) -> None:
        super().__init__()
        hint = "It is the index less medium_index: 0.03 for a cell of 1.36 in water."
        self.declare("contrast", contrast, Quantity(at_least=-1, at_most=1, axes=3, typical=1e-3, hint=hint))

    def slice_count(self, v: Values) -> int:
        return v.shape("contrast")[-3]

    def paths(self, v: Values, slab: Slab, noise: Tensor | None) -> Paths:
        planes = _planes("contrast", v, slab.grid)
        return lambda j: planes[j] * (slab.distance / len(planes))


class Screens(Medium):
    """Known thin screens in otherwise empty space.

    Each multiplies the field by `exp(ik · path)`.

    Args:
        path: Their optical paths in metres, (..., screens, H, W), in the order in which the light meets them.
        positions: Where they stand, from 0 at the input plane to 1 at the output plane. By default each is in
            the middle of an equal share of the distance.

    >>> from torchoptics.turbulence import SplitStep
    >>> plate = Screens(torch.full((1, 4, 4), 0.25e-6), positions=[0.0])
    >>> layer = SplitStep(Grid(4, 1e-6), 1e-6, 5e-6, plate, boundary="periodic")
    >>> round(float(layer(torch.ones(4, 4))[0, 0].angle()), 3)
    1.571
    """

    def __init__(self, path: Value, *, positions: Sequence[float] | None = None) -> None:
        super().__init__()
        hint = "A screen is an optical path in metres, not a phase: see PhaseScreen.optical_path."
        self.declare(
            "path", path, Quantity("m", at_least=-0.05, at_most=0.05, axes=3, typical=1e-7, hint=hint)
        )
        self.positions = as_positions(positions)
        self.resolve()

    def slice_count(self, v: Values) -> int:
        return v.shape("path")[-3]

    def paths(self, v: Values, slab: Slab, noise: Tensor | None) -> Paths:
        return _planes("path", v, slab.grid).__getitem__


def as_positions(positions: Sequence[float] | None) -> list[float] | None:
    """Read the `positions` argument."""
    return None if positions is None else [number("positions", float(p), FRACTION) for p in positions]


def as_medium(value: Any) -> Medium | None:
    """Admit a medium, None for empty space, or an array for a `Volume` of that contrast."""
    if value is None or isinstance(value, Medium):
        return value
    if isinstance(value, Tensor | np.ndarray | Learnable):
        return Volume(value)
    raise TypeError(f"medium must be a Turbulence, RandomVolume, Volume, Screens or tensor, got {value!r}.")
