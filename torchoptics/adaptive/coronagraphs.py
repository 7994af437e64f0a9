"""Coronagraphs: a mask in the focal plane, and a stop in the pupil behind it."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.component import PartOf
from ..core.grid import Grid
from ..core.inputs import as_field
from ..core.quadrature import gauss_nodes
from ..core.quantity import POSITIVE, Quantity, Value, count, number
from ..core.values import Values
from ..elements.thin import Planar
from ..functional.filter import LinearMap
from ..functional.imaging import plan_convolution
from ..functional.numeric import abs2, centred, on_device, phasor
from ..functional.zoom import Axis, plan_zoom
from ..limits import check_array
from ..pupils.aperture import Aperture
from ..pupils.shapes import Circle
from .beam import beam_diameter, counts, plane_grid

_FEWEST = 24  # Samples across a pupil, for their pattern to leak less than 1e-5 of the star.
_SPOT = Quantity(above=0, hint="It is a radius in units of λ/D, such as 3.")


class Coronagraph(Planar):
    """`stop · F⁻¹{F{u} · mask}`, with the focal plane integrated at Gauss nodes, so that nothing wraps."""

    def __init__(self, grid: Grid, stop: Aperture | None, diameter: float | None) -> None:
        super().__init__(plane_grid(grid))
        self.diameter = beam_diameter(grid, diameter)
        stop = Circle(0.45 * self.diameter) if stop is None else stop
        self.declare_part("stop", stop, PartOf("stop", Aperture))

    def forward(self, field: Tensor, **overrides: Any) -> Tensor:
        """The field (..., H, W) behind the stop, from that in the entrance pupil, aperture included."""
        field = as_field(field, self.grid.shape)
        mask, stop = self._parts(self.resolve(overrides, field), field)
        return mask(field) * stop

    def adjoint(self, field: Tensor, **overrides: Any) -> Tensor:
        """Apply the adjoint of `forward`."""
        field = as_field(field, self.grid.shape)
        mask, stop = self._parts(self.resolve(overrides, field), field)
        return mask.adjoint(field * stop)

    def image(
        self,
        field: Tensor,
        shape: int | Sequence[int] | None = None,
        *,
        oversampling: float = 2.0,
        **overrides: Any,
    ) -> Tensor:
        """The final image, as a share of the peak that this light has with a flat wavefront and no mask.

        Args:
            field: In the entrance pupil, (..., H, W).
            shape: The rows and columns of the image; by default those of the grid.
            oversampling: Pixels for each `λ/D`. The image is upright, like an instrument's PSF: light that
                is tilted towards +x comes from a star at −x.
            overrides: Parameters for this call.
        """
        field, shape = as_field(field, self.grid.shape), counts("shape", shape or self.grid.shape)
        v, step = self.resolve(overrides, field), 1 / number("oversampling", oversampling, POSITIVE)
        mask, stop = self._parts(v, field)
        source = [Axis(n, d / self.diameter) for n, d in zip(self.grid.shape, self.grid.spacing, strict=True)]
        if (excess := max(n * step * axis.step for n, axis in zip(shape, source, strict=True))) > 1 + 1e-6:
            self.warn(
                "shape",
                f"an image of shape={shape} is wider than the pupil's samples carry, so it repeats. Use a "
                f"grid {math.ceil(excess)} times finer, or a smaller shape.",
            )
        target = Axis(shape[0], step), Axis(shape[1], step)
        focus = self.cached(
            (shape, step), v, lambda: plan_zoom((source[0], source[1]), target, 1, v.device, v.dtype), ()
        )
        peak = (field.abs() * stop).sum((-2, -1), keepdim=True)
        return abs2(focus(mask(field) * (stop / peak.where(peak > 0, 1.0))))

    def check(self, v: Values) -> None:
        if "stop" not in v or v.part("stop").has_path():
            raise ValueError("stop must be an Aperture without piston, tip or tilt, such as Circle(1e-3).")

    def mask(self, v: Values) -> LinearMap:
        """The way from pupil to pupil through the mask."""
        raise NotImplementedError

    def check_sampling(self, v: Values, samples: float) -> None:
        """Warn if this many `samples` across the pupil are too few."""
        gap = abs(1 - 2 * v.part("stop").reach() / self.diameter) * samples / 2
        if samples < _FEWEST:
            self.warn(
                "samples",
                f"with {samples:.0f} samples across the pupil, their pattern leaks through the stop. Use "
                f"{_FEWEST} samples or more.",
            )
        elif gap < 1:
            self.warn(
                "stop",
                f"the stop is {gap:.1f} samples from the pupil's rim, whose sampled edge then leaks. Use a "
                f"stop of radius {self.diameter * (0.5 - 1.1 / samples):.3g} m or less.",
            )

    def _parts(self, v: Values, field: Tensor) -> tuple[LinearMap, Tensor]:
        rows, columns = self.grid.shape
        v.batch_shape(field.shape[:-2])
        shape = (*v.batch_shape(), 2 * rows, 2 * columns)
        check_array("The mask", shape, "Use a smaller grid or batch")
        self.check_sampling(v, self.diameter / max(self.grid.spacing))

        def stop() -> Tensor:
            return v.part("stop").transmission(*self.grid.coordinates(v.device), self.grid.spacing, None)

        own = list(self.declared.quantities)
        return self.cached("mask", v, lambda: self.mask(v), own), self.cached("stop", v, stop, ["stop"])


class _Spot(NamedTuple):
    """A field less its light within a small patch of the focal plane. It is its own adjoint."""

    rows: Tensor
    columns: Tensor
    weights: Tensor

    def __call__(self, field: Tensor) -> Tensor:
        focus = self.rows @ (field @ self.columns.mT) * self.weights
        return field - self.rows.conj_physical().mT @ focus @ self.columns.conj_physical()

    def adjoint(self, field: Tensor) -> Tensor:
        return self(field)


@functools.lru_cache(16)
def _disc_rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes on (−1, 1), and weights on their square that integrate polynomials over the unit disc exactly."""
    legendre = np.polynomial.legendre
    nodes, weights = legendre.leggauss(order)
    through_nodes = (np.arange(order) + 0.5)[:, None] * legendre.legvander(nodes, order - 1).T * weights
    angles = (np.arange(2 * order) + 0.5) * (math.pi / (2 * order))
    along_y, halves = legendre.legval(np.cos(angles), through_nodes), np.sin(angles)
    ends = legendre.legval(np.stack([halves, -halves]), legendre.legint(through_nodes))
    return nodes, (along_y * halves) @ (ends[:, 0] - ends[:, 1]).T * (math.pi / (2 * order))


class LyotCoronagraph(Coronagraph):
    """An opaque disc over the star's image: the field behind the stop is `stop · (u − F⁻¹{F{u} · disc})`.

    Args:
        grid: The sampling of the pupil.
        spot: The radius of the disc, in units of `λ/D`.
        stop: The Lyot stop, in metres. By default it is a circle of 0.9 times the pupil's diameter.
        diameter: `D`, in metres. By default the pupil spans the grid.

    >>> grid = Grid(64, 1e-4)
    >>> star = Circle(3e-3).coverage(grid)
    >>> lyot = LyotCoronagraph(grid, spot=4.0, stop=Circle(2e-3), diameter=6e-3)
    >>> float(lyot.image(star).max()) < 1e-3
    True
    """

    def __init__(
        self, grid: Grid, spot: Value, *, stop: Aperture | None = None, diameter: float | None = None
    ) -> None:
        super().__init__(grid, stop, diameter)
        self.declare("spot", spot, _SPOT)
        self.resolve()

    def mask(self, v: Values) -> LinearMap:
        widest = float(np.max(v.exact("spot"))) * max(self.grid.extent) / self.diameter
        nodes, weights = (on_device(part, v.device) for part in _disc_rule(4 * math.ceil(1.6 * widest + 3)))
        radii = [v.plane("spot") * (step / self.diameter) for step in self.grid.spacing]  # Cycles per sample.
        rows, columns = (
            phasor(nodes.unsqueeze(1) * centred(n, v.device) * radius, v.dtype)
            for n, radius in zip(self.grid.shape, radii, strict=True)
        )
        return _Spot(rows, columns, (weights * radii[0] * radii[1]).to(v.dtype))

    def check_sampling(self, v: Values, samples: float) -> None:
        if samples < 11 * (spot := np.max(v.nominal("spot"))):
            self.warn(
                "spot",
                f"spot={spot:g} covers too much of the focal plane that {samples:.0f} samples across the "
                f"pupil carry. Use {math.ceil(11 * spot)} samples or more.",
            )
        else:
            super().check_sampling(v, samples)


class VortexCoronagraph(Coronagraph):
    """The focal mask `exp(i l θ)`. An even charge `l` sends all light of a clear disc outside the disc.

    The null is as deep as the rim is round, so give the pupil a soft edge, as `Circle.coverage` does.

    Args:
        grid: The sampling of the pupil.
        charge: `l`. A higher one tolerates more tilt, and dims a planet further out.
        stop: The Lyot stop, in metres. By default it is a circle of 0.9 times the pupil's diameter.
        diameter: `D`, in metres. By default the pupil spans the grid.

    >>> grid = Grid(64, 1e-4)
    >>> star = Circle(3e-3).coverage(grid)
    >>> float(VortexCoronagraph(grid, diameter=6e-3).image(star).max()) < 1e-5
    True
    """

    def __init__(
        self, grid: Grid, charge: int = 2, *, stop: Aperture | None = None, diameter: float | None = None
    ) -> None:
        super().__init__(grid, stop, diameter)
        self.charge = count("charge", charge, -64)
        self.resolve()

    def mask(self, v: Values) -> LinearMap:
        # Gauss nodes on each half of an axis crowd towards its ends, and so towards the singularity.
        frequencies, waves = [], []
        for n, step in zip(self.grid.shape, self.grid.spacing, strict=True):
            nodes, weights = gauss_nodes(n + abs(self.charge) + 24, v.device)
            nodes, weights = torch.cat([-nodes, nodes]) / 2, torch.cat([weights, weights]) / 2
            frequencies.append(nodes / step)
            waves.append(phasor(centred(2 * n - 1, v.device).unsqueeze(1) * nodes, torch.float64) * weights)
        turns = torch.atan2(frequencies[0].unsqueeze(1), frequencies[1]) / (2 * math.pi)
        response = waves[0] @ phasor(self.charge * turns, torch.float64) @ waves[1].mT
        return plan_convolution(response.to(v.complex_dtype), self.grid.shape)
