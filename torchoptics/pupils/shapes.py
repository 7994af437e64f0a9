"""Circles, rectangles, polygons and struts."""

import functools
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..core.quantity import ANGLE, DISTANCE, LENGTH, Quantity, Value, count
from ..core.values import Values
from ..functional.numeric import smooth_step, soft_step
from .aperture import Aperture
from .coverage import Cover, band, complement, edge_width, half_plane, intersect, shadow, unite
from .disc import Cell
from .edges import Near, Outline, nearest, ring, rows, shallower, straight

_ORIGIN = (0.0, 0.0)


def largest(values: np.ndarray) -> float:
    """The greatest of some nominal lengths."""
    return float(np.max(values))


class Placed(Aperture):
    """A shape with a `centre`, and an `angle` unless it is round."""

    def __init__(self, centre: Value, angle: Value | None) -> None:
        super().__init__()
        self.declare("centre", centre, replace(DISTANCE, axes=1, length=2))
        if angle is not None:
            self.declare("angle", angle, ANGLE)

    @staticmethod
    def _get(v: Values, name: str, like: Tensor, axes: int) -> Tensor:
        """A scalar parameter that broadcasts against points with `axes` dimensions of their own."""
        return v[name].reshape(v[name].shape + (1,) * axes).to(like.dtype)

    @staticmethod
    def _from_centre(v: Values, y: Tensor, x: Tensor, axes: int) -> tuple[Tensor, Tensor]:
        known = v.host("centre")
        if known is not None and known.ndim == 1 and not known.any() and not v.varies("centre"):
            return y, x
        cy, cx = (c.reshape(c.shape + (1,) * axes).to(y.dtype) for c in v["centre"].unbind(-1))
        return y - cy, x - cx

    @staticmethod
    def _heading(v: Values, like: Tensor, axes: int, turn: float = 0.0) -> tuple[Tensor, Tensor]:
        """The sine and cosine of `angle + turn`."""
        angle = v["angle"].reshape(v["angle"].shape + (1,) * axes) + turn
        return angle.sin().to(like.dtype), angle.cos().to(like.dtype)

    def _to_plane(self, v: Values, y: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Turn and move points (..., N) of the shape's own frame into place."""
        sin, cos = self._heading(v, y, 1)
        return v["centre"][..., :1] + y * cos + x * sin, v["centre"][..., 1:] + x * cos - y * sin

    @staticmethod
    def _off_axis(v: Values) -> np.ndarray:
        return np.linalg.norm(np.atleast_1d(v.nominal("centre")), axis=-1)


def _disc(y: Tensor, x: Tensor, radius: Tensor, cell: Cell) -> Cover:
    tiny = (1e-12 * radius) ** 2  # Gives the centre a finite gradient.
    yy, xx = y * y + tiny, x * x + tiny
    distance = (yy + xx).sqrt()
    rim = soft_step((radius - distance) * distance / (yy * cell[0] ** 2 + xx * cell[1] ** 2).sqrt())
    # A ramp around a disc smaller than a sample adds area. The square of the same area does not.
    half, one = radius * math.sqrt(math.pi) / 2, radius.new_ones(())
    square = band(y, half, one, 0 * one, cell).share * band(x, half, 0 * one, one, cell).share
    resolved = smooth_step(2 * radius / edge_width(one, one, cell) - 3)
    return Cover(torch.lerp(square, rim, resolved), -y / distance, -x / distance)


class Circle(Placed):
    """A disc, or with `inner_radius` an annulus, open where `inner_radius ≤ r ≤ radius`.

    Args:
        radius: In metres.
        inner_radius: That of a central obscuration.
        centre: (y, x), in metres.

    >>> from torchoptics import Grid
    >>> grid = Grid(64, 0.05)
    >>> round(float(Circle(1.0, inner_radius=0.5).coverage(grid).sum()) * grid.cell_area / math.pi, 2)
    0.75
    """

    def __init__(self, radius: Value, *, inner_radius: Value | None = None, centre: Value = _ORIGIN) -> None:
        super().__init__(centre, None)
        self.declare("radius", radius, LENGTH)
        hole = replace(LENGTH, optional=True, hint="Leave it out for no obscuration.")
        self.declare("inner_radius", inner_radius, hole)
        self.resolve()

    def check(self, v: Values) -> None:
        v.batch_shape()
        inner, outer = v.host("inner_radius"), v.host("radius")
        if inner is not None and outer is not None and (inner >= outer).any():
            raise ValueError(
                f"inner_radius={inner.max():g} m closes the circle of radius={outer.min():g} m. Give a "
                "smaller one, in metres and not as a ratio."
            )

    def cover(self, v: Values, y: Tensor, x: Tensor, cell: Cell) -> Cover:
        y, x = self._from_centre(v, y, x, 2)
        disc = _disc(y, x, v.plane("radius"), cell)
        if "inner_radius" not in v:
            return disc
        hole = _disc(y, x, v.plane("inner_radius"), cell)
        return intersect(disc, complement(hole))._replace(share=(disc.share - hole.share).clamp(min=0))

    def depth(self, v: Values, y: Tensor, x: Tensor) -> Near:
        (y, x), radius = self._from_centre(v, y, x, 1), self._get(v, "radius", y, 1)
        inverse = torch.addcmul(y * y, x, x).clamp(min=1e-24).rsqrt()
        distance = inverse.reciprocal()
        depth = radius - distance
        if "inner_radius" in v:
            depth = torch.minimum(depth, distance - self._get(v, "inner_radius", y, 1))
        return Near(depth, y * inverse, x * inverse)

    def outline(self, v: Values, far: float) -> Outline:
        radii = torch.broadcast_tensors(*(v[name] for name in ("radius", "inner_radius") if name in v))
        arcs = rows(v["centre"][..., :1], v["centre"][..., 1:], torch.stack(radii, -1), 0.0, math.tau, 1.0)
        return Outline(arcs.new_zeros((0, 7)), arcs)

    def reach(self, v: Values) -> float:
        return largest(self._off_axis(v) + v.nominal("radius"))

    def has_straight_edges(self, v: Values) -> bool:
        return False


def sign_of(value: Tensor) -> Tensor:
    """+1 or -1, never 0."""
    return torch.copysign(value.new_ones(()), value.detach())


def _box_clearance(
    past_end: Tensor, past_side: Tensor, end: tuple[Tensor, Tensor], side: tuple[Tensor, Tensor]
) -> Near:
    """The way out from a right-angled corner, given the distance beyond each face and its outward normal."""
    face = shallower(Near(-past_end, *end), Near(-past_side, *side))
    corner = (past_end > 0) & (past_side > 0)
    distance = torch.where(corner, past_end * past_end + past_side * past_side, 1.0).clamp(min=1e-36).sqrt()
    ny, nx = ((past_end * e + past_side * s) / distance for e, s in zip(end, side, strict=True))
    return Near(
        *(torch.where(corner, a, b) for a, b in ((distance, -face.depth), (ny, face.ny), (nx, face.nx)))
    )


class Rectangle(Placed):
    """A rectangle, open where `|y| ≤ height/2` and `|x| ≤ width/2`.

    Args:
        height, width: The full sides along y and x before it is turned, in metres.
        centre: (y, x), in metres.
        angle: The turn about the centre, in radians.

    >>> from torchoptics import Grid
    >>> round(float(Rectangle(1.0, 2.0).coverage(Grid(40, 0.1)).sum()) * 0.1**2, 2)  # The area.
    2.0
    """

    def __init__(self, height: Value, width: Value, *, centre: Value = _ORIGIN, angle: Value = 0.0) -> None:
        super().__init__(centre, angle)
        self.declare("height", height, LENGTH)
        self.declare("width", width, LENGTH)
        self.resolve().batch_shape()

    def cover(self, v: Values, y: Tensor, x: Tensor, cell: Cell) -> Cover:
        (y, x), (sin, cos) = self._from_centre(v, y, x, 2), self._heading(v, y, 2)
        tall = band(y * cos - x * sin, v.plane("height") / 2, cos, -sin, cell)
        return intersect(tall, band(y * sin + x * cos, v.plane("width") / 2, sin, cos, cell))

    def depth(self, v: Values, y: Tensor, x: Tensor) -> Near:
        return self.clearance(v, y, x).flipped()

    def clearance(self, v: Values, y: Tensor, x: Tensor) -> Near:
        (y, x), (sin, cos) = self._from_centre(v, y, x, 1), self._heading(v, y, 1)
        along, across = y * sin + x * cos, y * cos - x * sin
        end, side = sign_of(along), sign_of(across)
        past_end = along * end - self._get(v, "width", y, 1) / 2
        past_side = across * side - self._get(v, "height", y, 1) / 2
        return _box_clearance(past_end, past_side, (end * sin, end * cos), (side * cos, -side * sin))

    def outline(self, v: Values, far: float) -> Outline:
        h, w = v["height"] / 2, v["width"] / 2
        return straight(ring(*self._to_plane(v, rows(-h, -h, h, h), rows(-w, w, w, -w))))

    def reach(self, v: Values) -> float:
        cy, cx = np.moveaxis(v.nominal("centre"), -1, 0)
        sin, cos = np.sin(v.nominal("angle")), np.cos(v.nominal("angle"))
        along, across = np.abs(cy * sin + cx * cos), np.abs(cy * cos - cx * sin)
        return largest(np.hypot(along + v.nominal("width") / 2, across + v.nominal("height") / 2))


class Polygon(Placed):
    """Any polygon whose sides do not cross, convex or not.

    Args:
        vertices: Its corners (..., V, 2) as (y, x) in metres from `centre`, in order either way round.
        centre: (y, x), in metres.
        angle: The turn about the centre, in radians.

    >>> from torchoptics import Grid
    >>> round(float(Polygon([[0, 0], [0, 1], [1, 0]]).coverage(Grid(40, 0.1)).sum()) * 0.1**2, 2)  # The area.
    0.5
    """

    def __init__(self, vertices: Value, *, centre: Value = _ORIGIN, angle: Value = 0.0) -> None:
        super().__init__(centre, angle)
        self.declare("vertices", vertices, Quantity("m", axes=2, length=2, typical=1e-3))
        self.resolve().batch_shape()

    def check(self, v: Values) -> None:
        if (vertices := v.host("vertices")) is None:
            return
        corners = vertices[..., 1] + 1j * vertices[..., 0]
        sides = np.roll(corners, -1, -1) - corners
        if corners.shape[-1] < 3 or not sides.all():
            raise ValueError(
                f"vertices must be three or more corners, none repeated, got {vertices.tolist()}. The last "
                "is joined to the first."
            )
        left = ((corners[..., None, :] - corners[..., None]) / sides[..., None]).imag
        straddles = left * np.roll(left, -1, -1) < -1e-18
        if (straddles & straddles.swapaxes(-1, -2)).any() or (np.abs(left).max((-1, -2)) < 1e-12).any():
            raise ValueError(
                f"vertices={vertices.tolist()} give sides that cross, or no area. List the corners in "
                "their order around the outline."
            )

    def outline(self, v: Values, far: float) -> Outline:
        y, x = v["vertices"].unbind(-1)
        winding = sign_of((x * y.roll(-1, -1) - y * x.roll(-1, -1)).sum(-1, keepdim=True))
        return straight(rows(*ring(*self._to_plane(v, y, x)).unbind(-1)[:-1], winding))

    def cover(self, v: Values, y: Tensor, x: Tensor, cell: Cell) -> Cover:
        share = ny = nx = weight = y.new_zeros(())
        for line in self.outline(v, math.inf).lines.unbind(-2):
            oy, ox, ty, tx, _, length, side = line[..., None, None].unbind(-3)
            dy, dx = oy - y, ox - x
            steps = dy / cell[0], dx / cell[1], ty * length / cell[0], tx * length / cell[1]
            share = share + side * shadow(*steps)
            edge = half_plane(dx * ty - dy * tx, tx, -ty, cell).share
            beside = band(dy * ty + dx * tx + length / 2, length / 2, ty, tx, cell).share
            here = edge * (1 - edge) * beside
            ny, nx, weight = ny + here * side * tx, nx - here * side * ty, weight + here
        share = torch.where(share < 1e-12, 0.0, share.clamp(max=1))  # The shadows cancel only to round-off.
        return Cover(share, ny / (weight + 1e-12), nx / (weight + 1e-12))

    def depth(self, v: Values, y: Tensor, x: Tensor) -> Near:
        outline = self.outline(v, math.inf)
        corners = outline.lines.detach()[..., :2].unsqueeze(-1).to(y.dtype)
        inside = torch.zeros((), dtype=torch.bool, device=y.device)
        for start, end in zip(corners.unbind(-3), corners.roll(-1, -3).unbind(-3), strict=True):
            (y0, x0), (y1, x1) = start.unbind(-2), end.unbind(-2)
            left = (x1 - x0) * (y - y0) > (y1 - y0) * (x - x0)
            inside = inside ^ (((y0 > y) != (y1 > y)) & (left == (y1 > y0)))
        return nearest(outline, y, x, inside)

    def reach(self, v: Values) -> float:
        corners, centre = (v.nominal(name) @ np.array([1j, 1]) for name in ("vertices", "centre"))
        return largest(np.abs(corners * np.exp(1j * v.nominal("angle"))[..., None] + centre[..., None]))


class _Struts(Placed):
    """Straight bars without an outer end."""

    def __init__(
        self, width: Value, *, angle: Value = 0.0, offset: Value = 0.0, centre: Value = _ORIGIN
    ) -> None:
        super().__init__(centre, angle)
        self.declare("width", width, LENGTH)
        self.declare("offset", offset, DISTANCE)
        self.resolve().batch_shape()

    def _bar(self, v: Values, y: Tensor, x: Tensor, cell: Cell, turn: float) -> Cover:
        sin, cos = self._heading(v, y, 2, turn)
        return band(y * cos - x * sin - v.plane("offset"), v.plane("width") / 2, cos, -sin, cell)

    def _across(self, v: Values, y: Tensor, x: Tensor, turn: float) -> Near:
        """The signed distance from the middle of one bar, for points counted from the centre."""
        sin, cos = self._heading(v, y, 1, turn)
        return Near(torch.addcmul(y * cos, x, -sin) - self._get(v, "offset", y, 1), cos, -sin)

    def _past_side(self, v: Values, across: Tensor) -> Tensor:
        return across.abs() - self._get(v, "width", across, 1) / 2

    def depth(self, v: Values, y: Tensor, x: Tensor) -> Near:
        return self.clearance(v, y, x).flipped()

    def _sides(self, v: Values, far: float, turn: float) -> tuple[Tensor, Tensor]:
        """The two long sides (..., 2, 7) from the centre outwards, and the end that joins them."""
        sin, cos = self._heading(v, v["width"], 1, turn)
        across = rows(v["offset"] - v["width"] / 2, v["offset"] + v["width"] / 2)
        y, x = v["centre"][..., :1] + across * cos, v["centre"][..., 1:] - across * sin
        end = rows(y[..., :1], x[..., :1], cos, -sin, 0.0, v["width"].unsqueeze(-1), 1.0)
        return rows(y, x, sin, cos, 0.0, far, 1.0), end

    def reach(self, v: Values) -> float:
        return math.inf

    def typical_size(self, v: Values) -> float:
        return largest(self._off_axis(v) + np.abs(v.nominal("offset")) + v.nominal("width"))


class Strip(_Struts):
    """An endless straight band: a slit, or when subtracted a strut right across an aperture.

    Args:
        width: In metres.
        angle: The direction in which it runs, in radians; 0 is along x.
        offset: How far its middle passes to the left of `centre` (towards +y at angle 0), in metres.
        centre: (y, x), in metres.

    >>> from torchoptics import Grid
    >>> round(float(Strip(0.25).coverage(Grid(40, 0.1)).sum()) * 0.1**2, 2)  # The area.
    1.0
    """

    def cover(self, v: Values, y: Tensor, x: Tensor, cell: Cell) -> Cover:
        return self._bar(v, *self._from_centre(v, y, x, 2), cell, 0.0)

    def clearance(self, v: Values, y: Tensor, x: Tensor) -> Near:
        across, ny, nx = self._across(v, *self._from_centre(v, y, x, 1), 0.0)
        return Near(self._past_side(v, across), ny, nx)

    def outline(self, v: Values, far: float) -> Outline:
        ahead = self._sides(v, far, 0.0)[0]
        y, x, ty, tx, *extent = ahead.unbind(-1)
        return straight(torch.cat([ahead, rows(y, x, -ty, -tx, *extent)], -2))


class Spider(_Struts):
    """Evenly spaced arms that run outwards without end. Subtract it from an aperture.

    Args:
        width: Of each arm, in metres.
        arms: How many.
        angle: The direction of the first, in radians; 0 is along +x.
        offset: How far each arm is moved to its left, as in a pinwheel, in metres.
        centre: (y, x), in metres.

    >>> from torchoptics import Grid
    >>> bar = Rectangle(2.0, 2.0) & Spider(0.2, arms=2)
    >>> round(float(bar.coverage(Grid(40, 0.1)).sum()) * 0.1**2, 2)  # The area.
    0.4
    """

    def __init__(
        self, width: Value, *, arms: int = 4, angle: Value = 0.0, offset: Value = 0.0, centre: Value = _ORIGIN
    ) -> None:
        super().__init__(width, angle=angle, offset=offset, centre=centre)
        self.arms = count("arms", arms)

    def turns(self, v: Values) -> list[float]:
        return [math.tau * i / self.arms for i in range(self.arms)]

    def cover(self, v: Values, y: Tensor, x: Tensor, cell: Cell) -> Cover:
        y, x = self._from_centre(v, y, x, 2)

        def arm(turn: float) -> Cover:
            sin, cos = self._heading(v, y, 2, turn)
            return intersect(self._bar(v, y, x, cell, turn), half_plane(y * sin + x * cos, sin, cos, cell))

        return functools.reduce(unite, map(arm, self.turns(v)))

    def clearance(self, v: Values, y: Tensor, x: Tensor) -> Near:
        y, x = self._from_centre(v, y, x, 1)

        def arm(turn: float) -> Near:
            (sin, cos), (across, ny, nx) = self._heading(v, y, 1, turn + math.pi), self._across(v, y, x, turn)
            # Both long sides get the same normal, as those of a Strip do.
            side, past_side = sign_of(across), self._past_side(v, across)
            return _box_clearance(y * sin + x * cos, past_side, (side * sin, side * cos), (ny, nx))

        return functools.reduce(shallower, map(arm, self.turns(v)))

    def is_exact(self, v: Values, inside: bool) -> bool:
        return not inside

    def outline(self, v: Values, far: float) -> Outline:
        return straight(torch.cat([part for turn in self.turns(v) for part in self._sides(v, far, turn)], -2))
