"""What the propagators through a medium share: their parameters, draws and empty stretches."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple, TypedDict

import numpy as np
import torch
from torch import Tensor

from ..core import modes, random
from ..core.component import Layer
from ..core.draws import Count, as_batch, checked_draw, fresh_batch
from ..core.grid import Grid, as_grid
from ..core.quantity import INDEX, LENGTH, WAVELENGTH, Quantity, Value, choice, number
from ..core.values import Values
from ..functional.carrier import with_carrier
from ..functional.diffraction import transfer_function
from ..functional.filter import Filter
from ..functional.numeric import centred, phasor
from ..limits import check_array
from ..propagation.first_field import check_beam, look_once
from .ensemble import RandomMedium
from .media import Medium, Paths, Slab, as_medium

Equation = Literal["helmholtz", "parabolic"]
Edges = Literal["absorbing", "periodic"]

OPTICS = ("wavelength", "distance", "medium_index")
_ABSORPTION = 16.0  # The steepest wave keeps exp(−16/2) of its amplitude on its way around the window.
_MOST_HOPS = 400
_THINNEST = 1.6  # The Fresnel zone, in widths of the absorber, up to which that disturbs a beam by under 3 %.
_LIT = 0.12  # The amplitude at the absorber, as a share of the peak, from which it matters.


def fft_frequencies(grid: Grid, device: torch.device) -> tuple[Tensor, Tensor]:
    """`fy` and `fx` in FFT order."""
    fy, fx = map(torch.fft.ifftshift, grid.frequencies(device))
    return fy, fx


class PassageOptions(TypedDict, total=False):
    """The keyword arguments of `Passage`."""

    medium_index: Value
    equation: Equation
    boundary: Edges
    absorber: float


class Stretch(NamedTuple):
    """Empty space, crossed in equal hops with half the absorption on either side of each."""

    hop: Filter
    damping: Tensor | None
    hops: int

    def __call__(self, field: Tensor) -> Tensor:
        return self._cross(field, self.hop.__call__)

    def adjoint(self, field: Tensor) -> Tensor:
        return self._cross(field, self.hop.adjoint)

    def _cross(self, field: Tensor, hop: Callable[[Tensor], Tensor]) -> Tensor:
        for _ in range(self.hops):
            field = hop(field) if self.damping is None else hop(field * self.damping) * self.damping
        return field


class Passage(Layer):
    """The base of layers that carry light through a medium. See `SplitStep` for the arguments."""

    def __init__(
        self,
        grid: Grid,
        wavelength: Value,
        distance: Value,
        medium: Medium | Tensor | None = None,
        *,
        medium_index: Value = 1.0,
        equation: Equation = "helmholtz",
        boundary: Edges = "absorbing",
        absorber: float = 0.125,
    ) -> None:
        super().__init__()
        self.grid = as_grid(grid)
        self.declare("wavelength", wavelength, WAVELENGTH)
        self.declare("distance", distance, replace(LENGTH, hint="To go backwards, use adjoint."))
        self.declare("medium_index", medium_index, INDEX)
        self.declare_part("medium", medium, as_medium)
        self.equation: Equation = choice("equation", equation, ("helmholtz", "parabolic"))
        self.boundary = choice("boundary", boundary, ("absorbing", "periodic"))
        self.absorber = number("absorber", absorber, Quantity(above=0, at_most=0.4))
        self._check_size(self.resolve(), ())

    def sample(
        self, samples: Count = None, *, generator: torch.Generator | None = None, **overrides: Any
    ) -> Tensor:
        """Draw the white noise (samples, S, K) of a random medium, for `draw=`.

        Each call colours it with its own parameters, so gradients reach them; `volume` shows the result.
        """
        v = self.resolve(overrides)
        return self._noise(v, as_batch(samples), generator)

    def volume(self, draw: Tensor | None = None, **overrides: Any) -> Tensor:
        """The index contrast (..., slices, H, W) of the medium, or of a `draw` of a random one."""
        v = self.resolve(overrides | {"wavelength": 1e-6}, draw if isinstance(draw, Tensor) else None)
        if "medium" not in v:
            raise ValueError("Empty space has no volume. Give a medium=.")
        paths, slices = self.paths(v, (), None, self._required(v, draw)), len(self.places(v))
        stack = torch.stack([paths(j) for j in range(slices)], -3)
        return (stack * (slices / v.plane("distance").unsqueeze(-1))).to(v.dtype)

    def slab(self, v: Values) -> Slab:
        wavelength, length = float(np.min(v.nominal("wavelength"))), float(np.max(v.nominal("distance")))
        index = float(np.min(v.nominal("medium_index")))
        return Slab(self.grid, v.plane("distance"), self.boundary == "periodic", wavelength, length, index)

    def random_medium(self, v: Values) -> Values:
        """The values of the medium, if it is random."""
        if not self.is_random(v):
            raise ValueError("This needs a random medium: give medium=Turbulence(...) or RandomVolume(...).")
        return v.part("medium")

    def is_random(self, v: Values) -> bool:
        return "medium" in v and isinstance(v.part("medium").owner, RandomMedium)

    def _required(self, v: Values, draw: Tensor | None) -> Tensor | None:
        if draw is None and self.is_random(v):
            raise ValueError("The medium is random, so say which one is meant: pass draw=layer.sample(...).")
        return draw

    def _check_size(self, v: Values, leading: Sequence[int]) -> None:
        check_array("The field", v.batch_shape(leading) + self.grid.shape, "Use a smaller grid or batch")

    def _noise(self, v: Values, batch: Sequence[int], generator: torch.Generator | None) -> Tensor:
        shape = (*batch, *self.random_medium(v).noise_shape(self.slab(v)))
        check_array("The medium's noise", shape, "Use fewer slices or samples", v.dtype.itemsize)
        return random.normal(shape, generator, v.device, v.dtype)

    def paths(
        self, v: Values, leading: Sequence[int], generator: torch.Generator | None, draw: Tensor | None
    ) -> Paths:
        """The slices of the medium. A random one is drawn anew unless a `draw` is given."""
        self._check_size(v, leading)
        if draw is not None:
            draw = checked_draw(draw, self.random_medium(v).noise_shape(self.slab(v)), v, leading)
        elif self.is_random(v):
            draw = self._noise(v, fresh_batch(v, leading), generator)
        if "medium" not in v:
            return lambda j: v.plane("distance") * 0
        return v.part("medium").paths(self.slab(v), draw)

    def checked_paths(
        self, v: Values, leading: Sequence[int], generator: torch.Generator | None, draw: Tensor | None
    ) -> Paths:
        """`paths`, with a warning if the spacing or the steps are too coarse for them."""
        paths = self.paths(v, leading, generator, draw)
        self._check_medium(v, paths)
        return paths

    def _check_medium(self, v: Values, paths: Paths | None = None) -> None:
        if "medium" in v and not {"spacing", "slices"} & self.declared.warned:
            for topic, message in v.part("medium").problems(self.slab(v), paths):
                self.warn(topic, message)

    def places(self, v: Values) -> list[float]:
        return v.part("medium").places() if "medium" in v else []

    def _hop(self, v: Values, grid: Grid, share: float) -> Filter:
        """Cross a share of the distance. The carrier has its value here, and `_carried` adds its slopes."""
        wavelength, distance = v.plane("wavelength") / v.plane("medium_index"), v.plane("distance") * share
        paraxial, (fy, fx) = self.equation == "parabolic", fft_frequencies(grid, v.device)
        kernel = transfer_function(
            fy, fx, wavelength, distance, paraxial=paraxial, carrier=False, dtype=v.dtype
        )
        return Filter(kernel * phasor((distance / wavelength).detach(), v.dtype), grid.shape, "periodic")

    def _carried(self, v: Values, field: Tensor, sense: int = 1) -> Tensor:
        """Finish a field that has gone the whole distance, or with `sense=-1` has come back."""
        if not any(map(v.varies, OPTICS)):
            return field
        cycles = v.plane("distance") * v.plane("medium_index") / v.plane("wavelength")
        return with_carrier(field, sense * cycles)

    def _stretches(self, v: Values) -> list[Stretch]:
        """The empty space before each slice, and after the last."""
        ends = itertools.pairwise([0.0, *self.places(v), 1.0])
        shares = [after - before for before, after in ends]
        # Shares that differ by round-off use one kernel.
        distinct = {round(share, 13): share for share in shares}
        tag = "stretches", tuple(distinct.values())
        built = self.cached(tag, v, lambda: tuple(self._stretch(v, s) for s in distinct.values()), OPTICS)
        by_share = dict(zip(distinct, built, strict=True))
        return [by_share[round(share, 13)] for share in shares]

    def _stretch(self, v: Values, share: float) -> Stretch:
        if self.boundary == "periodic":
            return Stretch(self._hop(v, self.grid, share), None, int(share > 0))
        hops = max(1, math.ceil(self._crossings(v) * share))
        wavelength = v.plane("wavelength") / v.plane("medium_index")
        exponent = torch.zeros_like(wavelength)
        for axis, (samples, step) in enumerate(zip(self.grid.shape, self.grid.spacing, strict=True)):
            place = (centred(samples, v.device) * (2 / samples)).abs().unsqueeze(1 - axis)
            depth = ((place - 1) / (2 * self.absorber) + 1).clamp(min=0)
            slope = (wavelength / (2 * step)).clamp(max=1)
            exponent = exponent + depth**3 * slope / (self.absorber * samples * step)
        damping = torch.exp(-_ABSORPTION / 2 * exponent * v.plane("distance") * (share / hops))
        return Stretch(self._hop(v, self.grid, share / hops), damping.to(v.dtype), hops)

    def in_absorber(self, v: Values, name: str, radius: np.ndarray, centre: np.ndarray | float = 0.0) -> str:
        """What to tell the user if a disc reaches into the absorber; else nothing."""
        clear = np.array(self.grid.extent) * (0.5 - self.absorber)
        room = np.min(clear - np.abs(centre - np.array(self.grid.offset)), axis=-1)
        if self.boundary == "periodic" or not np.any(radius > room * (1 + 1e-9)):
            return ""
        return (
            f"{name}={np.max(radius):g} m reaches into the absorbing edge, which loses light. This grid has "
            f"room for {max(np.min(room), 0):.3g} m; use a wider one."
        )

    def _check_rim(self, v: Values, *fields: Tensor) -> None:
        """Warn if the absorber is thinner than a Fresnel zone and is lit, since it then diffracts light back.

        Once the zone fills the clear window, any light meets the absorber. That may then guide the light, and
        leave the rim of the last of the `fields` dark.
        """
        if self.boundary != "periodic":
            look_once(self, fields[0], lambda seen: check_beam(self, seen))
        if self.boundary == "periodic" or min(self.grid.shape) <= 16 or "rim" in self.declared.warned:
            return
        zone = math.sqrt(np.max(v.nominal("wavelength") / v.nominal("medium_index") * v.nominal("distance")))
        width = self.absorber * min(self.grid.extent)
        if not zone > _THINNEST * width:
            return
        lit, (first, last) = zone > 3 * width, map(modes.read, fields)
        if first is not None and last is not None and last.size:
            first, last = np.abs(first), np.abs(last)
            rows, columns = (math.ceil(self.absorber * n) for n in self.grid.shape)
            shares = (
                np.maximum(a[..., [rows, -rows], :].max((-2, -1)), a[..., [columns, -columns]].max((-2, -1)))
                > _LIT * a.max((-2, -1))
                for a in (first, last)
            )
            lit = (lit or any(map(np.any, shares))) and last.max() > 2e-3 * first.max()
        if lit:
            self.warn(
                "rim",
                f"the light reaches an absorbing edge of {width:.3g} m, which is thinner than the Fresnel "
                f"zone of {zone:.3g} m and diffracts it back. Use a window of {zone / self.absorber:.3g} m, "
                'or boundary="periodic" for a plane wave.',
            )

    def _crossings(self, v: Values) -> float:
        """How often the steepest wave could cross the absorber: the hops needed for none to jump it."""
        wavelength = float(np.max(v.exact("wavelength") / v.exact("medium_index")))
        rates = [
            min(wavelength / (2 * step), 1) / (self.absorber * samples * step)
            for samples, step in zip(self.grid.shape, self.grid.spacing, strict=True)
            if samples > 1
        ]
        distance = float(np.max(v.exact("distance")))
        crossings = max(rates, default=0.0) * distance
        if crossings > _MOST_HOPS:
            self.warn(
                "distance",
                f"over distance={distance:g} m, light would jump the absorber. This grid "
                f"carries up to {distance * _MOST_HOPS / crossings:.3g} m; use a wider or coarser one.",
            )
        return min(crossings, _MOST_HOPS)
