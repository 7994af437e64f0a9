"""Rays off a rough paraboloid."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core import modes
from ..core.quantity import LENGTH, Value, count
from ..limits import check_array
from .shape import on_mirror
from .spectrum import Arguments
from .surface import RoughSurface, as_surface


class Rays(NamedTuple):
    """Reflected rays, as float64 tensors (..., N, 3) in the order (z, y, x).

    Attributes:
        origin: Where each leaves the mirror, in metres from the ideal focus. z grows away from the mirror.
        direction: Unit vectors.

    >>> rays = trace_paraboloid(RoughSurface(None, radius=0.1), focal_length=1.0, rays=100)
    >>> bool(rays.at(0.0).abs().max() < 1e-12)  # A perfect mirror has a point focus.
    True
    """

    origin: Tensor
    direction: Tensor

    def at(self, z: float | Tensor = 0.0) -> Tensor:
        """Where the rays cross the plane `z` metres beyond the ideal focus: (..., N, 2), as (y, x)."""
        (height, start), (rise, run) = self.origin.split([1, 2], -1), self.direction.split([1, 2], -1)
        return start + run * ((z - height) / torch.where(rise == 0, 1e-300, rise))


def reflect(incidence: Tensor, slope_y: Tensor, slope_x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The (y, x, z) change from the specular direction `(0, sin, cos)`, for a facet of the given slopes."""
    steep = slope_y**2 + slope_x**2
    push = 2 * (incidence.cos() + incidence.sin() * slope_x) / (1 + steep)
    return -push * slope_y, -push * slope_x, push - 2 * incidence.cos()


def in_radii(points: Tensor, radius: float) -> tuple[Tensor, Tensor]:
    """`y` and `x` of points (..., 2) in units of the radius. Points that miss the mirror are refused."""
    y, x = (points.double() / radius).unbind(-1)
    hits = modes.read(on_mirror(y, x))
    if hits is not None and not hits.all():
        raise ValueError(
            f"{hits.size - hits.sum()} of {hits.size} points are not finite or miss the mirror of "
            f"radius={radius:g} m. Give (y, x) in metres from its centre."
        )
    return y, x


def _sunflower(rays: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Points that share the unit disc evenly, with no rows that could beat against a lattice."""
    place = torch.arange(rays, dtype=torch.float64, device=device)
    rho, azimuth = ((place + 0.5) / rays).sqrt(), place * (math.pi * (3 - math.sqrt(5)))
    return rho * azimuth.sin(), rho * azimuth.cos()


@modes.eager
def trace_paraboloid(
    surface: RoughSurface, focal_length: Value, *, rays: int | Tensor = 100_000, draw: Tensor | None = None
) -> Rays:
    """Reflect a beam parallel to the axis off `z = r²/4f + h`, exactly.

    Args:
        surface: The mirror's height `h` along the axis. It must be definite, unless `draw` is given.
        focal_length: `f`, in metres.
        rays: How many rays to spread evenly over the mirror, or where they land: (N, 2) as (y, x) in metres.
        draw: Surfaces from `surface.sample`.
    """
    arguments = Arguments("surface", surface, as_surface, focal_length=(focal_length, LENGTH))
    v = arguments.resolve({} if draw is None else {"draw": draw}, rays if isinstance(rays, Tensor) else None)
    if isinstance(rays, Tensor):
        if rays.ndim != 2 or rays.shape[1] != 2 or not len(rays):
            raise ValueError(
                f"rays must be a count, or points of shape (N, 2), got shape {tuple(rays.shape)}."
            )
        y, x = in_radii(rays, surface.radius)
    else:
        check_array("The rays", (*v.batch_shape(), count("rays", rays), 3), "Trace fewer rays at a time", 64)
        y, x = _sunflower(rays, v.device)
    v.batch_shape()
    height, slope_y, slope_x = v.part("surface").mirror().at_points(y, x).unbind(-2)
    y, x, focus = y * surface.radius, x * surface.radius, v["focal_length"].unsqueeze(-1)
    turn_y, turn_x, turn_z = reflect(y.new_zeros(()), slope_y + y / (2 * focus), slope_x + x / (2 * focus))
    origin = torch.broadcast_tensors((y * y + x * x) / (4 * focus) + height - focus, y, x)
    return Rays(torch.stack(origin, -1), torch.stack([1 + turn_z, turn_y, turn_x], -1))
