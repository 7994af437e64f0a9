"""Apertures, and their boolean combinations."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..core.component import Component
from ..core.grid import Grid, as_grid
from ..core.values import Values
from ..functional.numeric import add_up, phasor
from ..limits import check_array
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

    >>> from torchoptics.pupils import Rectangle
    >>> shape = Rectangle(2.0, 2.0) - (Rectangle(1.0, 3.0) & Rectangle(3.0, 1.0))
    >>> round(float(shape.coverage(Grid(40, 0.1)).sum()) * 0.1**2, 2)  # The area.
    3.0
    """

    def coverage(self, grid: Grid, **overrides: Any) -> Tensor:
        """The open share (..., H, W) of each sample of `grid`."""
        v = self.resolve(overrides)
        return self._on(v, grid)[0].to(v.dtype)

    def wavefront(self, grid: Grid, **overrides: Any) -> Tensor:
        """The optical path (..., H, W) that segments add, in metres; zero where the aperture is closed."""
        v = self.resolve(overrides)
        coverage, path = self._on(v, grid)
        return (path * (coverage > 0)).to(v.dtype)

    def nearest_edge(self, points: Tensor, **overrides: Any) -> NearestEdge:
        """The nearest edge between open and closed to each of the `points` (..., N, 2), given as (y, x).

        The normal is the gradient of the distance, so next to a corner it lies along the line to that corner.
        """
        points = as_points(points)
        v = self.resolve(overrides, points)
        shape = (*v.batch_shape(points.shape[:-2]), points.shape[-2])
        depth, ny, nx = (t.expand(shape) for t in self.nearest(v, self.edges(v), *points.unbind(-1)))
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
        coverage, path = self.sampled(v, *grid.coordinates(v.device), grid.spacing)
        return coverage.expand(shape).contiguous(), path

    def sampled(self, v: Values, y: Tensor, x: Tensor, cell: Cell) -> tuple[Tensor, Tensor]:
        """Coverage and path at `y` (..., H, 1) and `x` (..., 1, W) with cells `(dy, dx)`, in float64 metres.

        A cell that segments share takes the path of the largest: their mean would turn a step of a whole
        wave into a dark line. `transmission` has no need to choose.
        """
        cover = self.cover(v, y, x, cell)
        weight, path = cover.facets[0] if cover.facets else (y, y.new_zeros(()))
        for other_weight, other_path in cover.facets[1:]:
            path = torch.where(other_weight > weight, other_path, path)
            weight = torch.maximum(weight, other_weight)
        return cover.share.clamp(0, 1), path

    def transmission(self, v: Values, y: Tensor, x: Tensor, cell: Cell, wavelength: Tensor | None) -> Tensor:
        """The mean transmission of each cell, in the precision of `v`. It is real if there is no path."""
        cover = self.cover(v, y, x, cell)
        share = cover.share.clamp(0, 1)
        if wavelength is None or not cover.facets:
            return share.to(v.dtype)
        waves = ((share * w).to(v.dtype) * phasor(path / wavelength, v.dtype) for w, path in cover.facets)
        return add_up(waves)

    def edges(self, v: Values) -> Outline:
        """The true edges, for `nearest`."""

        def build() -> Outline:
            size = self.typical_size(v)
            outline = join([self.outline(v, size / TOUCH)], v.batch_shape())
            return true_edges(outline, functools.partial(self._inside, v), size, wait=v.key() is not None)

        return self.cached("edges", v, build)

    def nearest(self, v: Values, edges: Outline, y: Tensor, x: Tensor) -> Near:
        """The nearest true edge to any points (..., N)."""
        nudge = TOUCH * self.typical_size(v)  # Off the seam of abutting shapes, where neither claims a point.
        inside = self._inside(v, y.detach().double() + 0.31 * nudge, x.detach().double() + 0.83 * nudge)
        return nearest(edges, y, x, inside)

    def _inside(self, v: Values, y: Tensor, x: Tensor) -> Tensor:
        with torch.no_grad():
            return self.depth(v, y, x).depth > 0

    def cover(self, v: Values, y: Tensor, x: Tensor, cell: Cell) -> Cover:
        """The shape, sampled as for `sampled`."""
        raise NotImplementedError

    def depth(self, v: Values, y: Tensor, x: Tensor) -> Near:
        """A quick `nearest`, in the points' precision, whose normal may point either way.

        The sign of the depth is always right; for the rest see `is_exact`.
        """
        raise NotImplementedError

    def clearance(self, v: Values, y: Tensor, x: Tensor) -> Near:
        """`depth` of the shape as an obstacle."""
        return self.depth(v, y, x).flipped()

    def is_exact(self, v: Values, inside: bool) -> bool:
        """Whether `depth` finds the true edge for all points inside, or for all points outside."""
        return True

    def outline(self, v: Values, far: float) -> Outline:
        """Every edge of every shape, hidden or not. Endless ones stop after `far` metres."""
        raise NotImplementedError

    def reach(self, v: Values) -> float:
        """The nominal radius about the axis that holds the whole opening; inf if it is unbounded."""
        raise NotImplementedError

    def typical_size(self, v: Values) -> float:
        """A finite length typical of the layout, to which tolerances refer."""
        return self.reach(v)

    def has_straight_edges(self, v: Values) -> bool:
        """Whether the aperture throws diffraction spikes."""
        return True

    def has_path(self, v: Values) -> bool:
        """Whether the aperture adds optical path."""
        return False

    def slopes(self, v: Values) -> tuple[float, float]:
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
        self.declare_part("shapes", shapes, _as_shapes)
        self.resolve().batch_shape()

    def outline(self, v: Values, far: float) -> Outline:
        return join([shape.outline(far) for shape in v.parts("shapes")], v.batch_shape())

    def typical_size(self, v: Values) -> float:
        return max(shape.typical_size() for shape in v.parts("shapes"))

    def has_straight_edges(self, v: Values) -> bool:
        return any(shape.has_straight_edges() for shape in v.parts("shapes"))

    def has_path(self, v: Values) -> bool:
        return any(shape.has_path() for shape in v.parts("shapes"))

    def slopes(self, v: Values) -> tuple[float, float]:
        tips, tilts = zip(*(shape.slopes() for shape in v.parts("shapes")), strict=True)
        return max(tips), max(tilts)


class Union(_Combination):
    """Open where any of the `shapes` is: `a | b`. Where they overlap, the first sets the optical path.

    >>> from torchoptics.pupils import Rectangle
    >>> shape = Rectangle(1.0, 2.0) | Rectangle(2.0, 1.0)
    >>> round(float(shape.coverage(Grid(40, 0.1)).sum()) * 0.1**2, 2)  # The area.
    3.0
    """

    def cover(self, v: Values, y: Tensor, x: Tensor, cell: Cell) -> Cover:
        return functools.reduce(unite, (shape.cover(y, x, cell) for shape in v.parts("shapes")))

    def depth(self, v: Values, y: Tensor, x: Tensor) -> Near:
        outside = (shape.clearance(y, x) for shape in v.parts("shapes"))
        return functools.reduce(shallower, outside).flipped()

    def is_exact(self, v: Values, inside: bool) -> bool:
        return not inside and all(shape.is_exact(False) for shape in v.parts("shapes"))

    def reach(self, v: Values) -> float:
        return max(shape.reach() for shape in v.parts("shapes"))


class Intersection(_Combination):
    """Open where all of the `shapes` are: `a & b`. Their optical paths add.

    >>> from torchoptics.pupils import Rectangle
    >>> shape = Rectangle(1.0, 2.0) & Rectangle(2.0, 1.0)
    >>> round(float(shape.coverage(Grid(40, 0.1)).sum()) * 0.1**2, 2)  # The area.
    1.0
    """

    def cover(self, v: Values, y: Tensor, x: Tensor, cell: Cell) -> Cover:
        return functools.reduce(intersect, (shape.cover(y, x, cell) for shape in v.parts("shapes")))

    def depth(self, v: Values, y: Tensor, x: Tensor) -> Near:
        return functools.reduce(shallower, (shape.depth(y, x) for shape in v.parts("shapes")))

    def is_exact(self, v: Values, inside: bool) -> bool:
        return inside and all(shape.is_exact(True) for shape in v.parts("shapes"))

    def reach(self, v: Values) -> float:
        return min(shape.reach() for shape in v.parts("shapes"))


class Difference(_Combination):
    """The first of the `shapes`, obscured by the others: `a - b - c`.

    >>> from torchoptics.pupils import Rectangle
    >>> shape = Rectangle(2.0, 2.0) - Rectangle(1.0, 1.0)
    >>> round(float(shape.coverage(Grid(40, 0.1)).sum()) * 0.1**2, 2)  # The area.
    3.0
    """

    def cover(self, v: Values, y: Tensor, x: Tensor, cell: Cell) -> Cover:
        covers = (shape.cover(y, x, cell) for shape in v.parts("shapes"))
        first = next(covers)
        return functools.reduce(intersect, map(complement, covers), first)

    def depth(self, v: Values, y: Tensor, x: Tensor) -> Near:
        first, *others = v.parts("shapes")
        outside = (shape.clearance(y, x) for shape in others)
        return functools.reduce(shallower, outside, first.depth(y, x))

    def is_exact(self, v: Values, inside: bool) -> bool:
        return inside and all(shape.is_exact(i == 0) for i, shape in enumerate(v.parts("shapes")))

    def reach(self, v: Values) -> float:
        return v.parts("shapes")[0].reach()

    def has_path(self, v: Values) -> bool:
        return v.parts("shapes")[0].has_path()
