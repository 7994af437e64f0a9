"""Apertures, and their boolean combinations."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..core.component import Component
from ..core.grid import Grid, as_grid
from ..core.limits import check_array
from ..core.numeric import phasor
from ..core.values import Values
from .coverage import Cover, complement, intersect, unite
from .disc import Cell
from .edges import TOUCH, Near, Outline, join, nearest, shallower, true_edges


class NearestEdge(NamedTuple):
    """The `distance` (..., N) to an edge, positive in the opening, and the inward `normal` (..., N, 2)."""

    distance: Tensor
    normal: Tensor


def as_points(points: Any, name: str = "points") -> Tensor:
    """A real tensor (..., N, 2) of at least single precision."""
    if not isinstance(points, Tensor) or points.is_complex():
        raise TypeError(f"{name} must be a real tensor, got {points!r}. Use torch.as_tensor.")
    if points.ndim < 2 or points.shape[-1] != 2:
        raise ValueError(f"{name} must be (y, x) pairs of shape (..., N, 2), got {tuple(points.shape)}.")
    return points if points.dtype == torch.float64 else points.float()


class Aperture(Component):
    """An opening in a plane, in metres. Combine them with `|` (either), `&` (both) and `-` (without).

    Angles run from +x towards +y.
    """

    def coverage(self, grid: Grid, **overrides: Any) -> Tensor:
        """The open share (..., H, W) of each sample of `grid`."""
        v = self._values(overrides)
        return self._on(v, grid)[0].to(v.dtype)

    def wavefront(self, grid: Grid, **overrides: Any) -> Tensor:
        """The optical path (..., H, W) that segments add, in metres; zero where the aperture is closed."""
        v = self._values(overrides)
        coverage, path = self._on(v, grid)
        return (path * (coverage > 0)).to(v.dtype)

    def nearest_edge(self, points: Tensor, **overrides: Any) -> NearestEdge:
        """The nearest edge between open and closed to each of the `points` (..., N, 2), given as (y, x).

        The normal is the gradient of the distance, so next to a corner it lies along the line to that corner.
        """
        points = as_points(points)
        v = self._values(overrides, points)
        shape = (*v.batch_shape(points.shape[:-2]), points.shape[-2])
        depth, ny, nx = (t.expand(shape) for t in self._nearest(v, self._edges(v), *points.unbind(-1)))
        return NearestEdge(depth, torch.stack([ny, nx], -1))

    def __or__(self, other: "Aperture") -> "Union":
        return Union([*self._operands(Union), other])

    def __and__(self, other: "Aperture") -> "Intersection":
        return Intersection([*self._operands(Intersection), other])

    def __sub__(self, other: "Aperture") -> "Difference":
        return Difference([*self._operands(Difference), other])

    def _operands(self, kind: type["_Combination"]) -> list[Any]:
        return list(self.shapes) if isinstance(self, kind) else [self]

    def _on(self, v: Values, grid: Grid) -> tuple[Tensor, Tensor]:
        shape = v.batch_shape() + as_grid(grid).shape
        check_array("The aperture", shape, "Use a smaller grid or batch")
        coverage, path = self._sample(v, *grid.coordinates(v.device), grid.spacing)
        return coverage.expand(shape).contiguous(), path

    def _sample(self, v: Values, y: Tensor, x: Tensor, cell: Cell) -> tuple[Tensor, Tensor]:
        """Coverage and path at `y` (..., H, 1) and `x` (..., 1, W) with cells `(dy, dx)`, in float64 metres.

        A cell that segments share takes the path of the largest: their mean would turn a step of a whole
        wave into a dark line. `_field` has no need to choose.
        """
        cover = self._cover(v, y, x, cell)
        weight, path = cover.facets[0] if cover.facets else (y, y.new_zeros(()))
        for other_weight, other_path in cover.facets[1:]:
            path = torch.where(other_weight > weight, other_path, path)
            weight = torch.maximum(weight, other_weight)
        return cover.share.clamp(0, 1), path

    def _field(self, v: Values, y: Tensor, x: Tensor, cell: Cell, wavelength: Tensor | None) -> Tensor:
        """The mean transmission of each cell, in the precision of `v`. It is real if there is no path."""
        cover = self._cover(v, y, x, cell)
        share = cover.share.clamp(0, 1)
        if wavelength is None or not cover.facets:
            return share.to(v.dtype)
        waves = ((share * w).to(v.dtype) * phasor(path / wavelength, v.dtype) for w, path in cover.facets)
        return functools.reduce(torch.add, waves)

    def _edges(self, v: Values) -> Outline:
        """The true edges, for `_nearest`."""

        def build() -> Outline:
            size = self._size(v)
            outline = join([self._outline(v, size / TOUCH)], v.batch_shape())
            return true_edges(outline, functools.partial(self._inside, v), size, wait=v.key() is not None)

        return self._cached("edges", v, build)

    def _nearest(self, v: Values, edges: Outline, y: Tensor, x: Tensor) -> Near:
        """The nearest true edge to any points (..., N)."""
        nudge = TOUCH * self._size(v)  # Off the seam of abutting shapes, where neither claims a point.
        inside = self._inside(v, y.detach().double() + 0.31 * nudge, x.detach().double() + 0.83 * nudge)
        return nearest(edges, y, x, inside)

    def _inside(self, v: Values, y: Tensor, x: Tensor) -> Tensor:
        with torch.no_grad():
            return self._depth(v, y, x).depth > 0

    def _cover(self, v: Values, y: Tensor, x: Tensor, cell: Cell) -> Cover:
        """The shape, sampled as for `_sample`."""
        raise NotImplementedError

    def _depth(self, v: Values, y: Tensor, x: Tensor) -> Near:
        """A quick `_nearest`, in the points' precision, whose normal may point either way.

        The sign of the depth is always right; for the rest see `_exact`.
        """
        raise NotImplementedError

    def _clearance(self, v: Values, y: Tensor, x: Tensor) -> Near:
        """`_depth` of the shape as an obstacle."""
        return self._depth(v, y, x).flipped()

    def _exact(self, v: Values, inside: bool) -> bool:
        """Whether `_depth` finds the true edge for all points inside, or for all points outside."""
        return True

    def _outline(self, v: Values, far: float) -> Outline:
        """Every edge of every shape, hidden or not. Endless ones stop after `far` metres."""
        raise NotImplementedError

    def _reach(self, v: Values) -> float:
        """The nominal radius about the axis that holds the whole opening; inf if it is unbounded."""
        raise NotImplementedError

    def _size(self, v: Values) -> float:
        """A finite length typical of the layout, to which tolerances refer."""
        return self._reach(v)

    def _has_path(self, v: Values) -> bool:
        """Whether the aperture adds optical path."""
        return False

    def _slopes(self, v: Values) -> tuple[float, float]:
        """The steepest nominal slopes of any segment's path, along y and x."""
        return 0.0, 0.0


def _as_shapes(shapes: Any) -> nn.ModuleList:
    items = list(shapes) if isinstance(shapes, Iterable) else []
    if not items or not all(isinstance(item, Aperture) for item in items):
        raise TypeError(f"shapes must be a list of apertures, such as [Circle(1.0), ...], got {shapes!r}.")
    return nn.ModuleList(items)


class _Combination(Aperture):
    """A call overrides a shape's parameter by its place in the list: `**{"shapes.1.radius": 0.2}`."""

    shapes: nn.ModuleList

    def __init__(self, shapes: Sequence[Aperture]) -> None:
        super().__init__()
        self._declare_part("shapes", shapes, _as_shapes)
        self._values().batch_shape()

    @staticmethod
    def _each(v: Values) -> list[tuple[Aperture, Values]]:
        return [(part.owner_as(Aperture), part) for part in v.parts("shapes")]

    def _outline(self, v: Values, far: float) -> Outline:
        return join([shape._outline(part, far) for shape, part in self._each(v)], v.batch_shape())

    def _size(self, v: Values) -> float:
        return max(shape._size(part) for shape, part in self._each(v))

    def _has_path(self, v: Values) -> bool:
        return any(shape._has_path(part) for shape, part in self._each(v))

    def _slopes(self, v: Values) -> tuple[float, float]:
        tips, tilts = zip(*(shape._slopes(part) for shape, part in self._each(v)), strict=True)
        return max(tips), max(tilts)


class Union(_Combination):
    """Open where any of the `shapes` is: `a | b`. Where they overlap, the first sets the optical path."""

    def _cover(self, v: Values, y: Tensor, x: Tensor, cell: Cell) -> Cover:
        return functools.reduce(unite, (shape._cover(part, y, x, cell) for shape, part in self._each(v)))

    def _depth(self, v: Values, y: Tensor, x: Tensor) -> Near:
        outside = (shape._clearance(part, y, x) for shape, part in self._each(v))
        return functools.reduce(shallower, outside).flipped()

    def _exact(self, v: Values, inside: bool) -> bool:
        return not inside and all(shape._exact(part, False) for shape, part in self._each(v))

    def _reach(self, v: Values) -> float:
        return max(shape._reach(part) for shape, part in self._each(v))


class Intersection(_Combination):
    """Open where all of the `shapes` are: `a & b`. Their optical paths add."""

    def _cover(self, v: Values, y: Tensor, x: Tensor, cell: Cell) -> Cover:
        return functools.reduce(intersect, (shape._cover(part, y, x, cell) for shape, part in self._each(v)))

    def _depth(self, v: Values, y: Tensor, x: Tensor) -> Near:
        return functools.reduce(shallower, (shape._depth(part, y, x) for shape, part in self._each(v)))

    def _exact(self, v: Values, inside: bool) -> bool:
        return inside and all(shape._exact(part, True) for shape, part in self._each(v))

    def _reach(self, v: Values) -> float:
        return min(shape._reach(part) for shape, part in self._each(v))


class Difference(_Combination):
    """The first of the `shapes`, obscured by the others: `a - b - c`."""

    def _cover(self, v: Values, y: Tensor, x: Tensor, cell: Cell) -> Cover:
        covers = (shape._cover(part, y, x, cell) for shape, part in self._each(v))
        first = next(covers)
        return functools.reduce(intersect, map(complement, covers), first)

    def _depth(self, v: Values, y: Tensor, x: Tensor) -> Near:
        (first, values), *others = self._each(v)
        outside = (shape._clearance(part, y, x) for shape, part in others)
        return functools.reduce(shallower, outside, first._depth(values, y, x))

    def _exact(self, v: Values, inside: bool) -> bool:
        return inside and all(shape._exact(part, i == 0) for i, (shape, part) in enumerate(self._each(v)))

    def _reach(self, v: Values) -> float:
        shape, part = self._each(v)[0]
        return shape._reach(part)

    def _has_path(self, v: Values) -> bool:
        shape, part = self._each(v)[0]
        return shape._has_path(part)
