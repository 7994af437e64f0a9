"""The nearest edge of the usual telescope, a mirror less obstacles, worked out in place on a CPU."""

import cmath
import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.values import Values
from ..pupils import Circle, Difference, HexagonalSegments, Rectangle, Spider, Strip
from ..pupils.segments import ROW


@functools.cache
def numbers(dtype: torch.dtype) -> Callable[[float], Tensor]:
    """Numbers as kept tensors. Torch would turn a plain one into a tensor anew for each operation."""
    return functools.lru_cache(256)(functools.partial(torch.full, (), dtype=dtype, device="cpu"))


class _Annulus(NamedTuple):
    """A round mirror. `inner` may be 0."""

    outer: float
    inner: float

    def find(self, y: Tensor, x: Tensor, arrays: Tensor) -> None:
        (depth, ny, nx, radius), number = arrays[:4], numbers(y.dtype)
        torch.addcmul(number(1e-24), y, y, out=radius).addcmul_(x, x).sqrt_()
        torch.div(y, radius, out=ny)
        torch.div(x, radius, out=nx)
        torch.sub(number(self.outer), radius, out=depth)
        if self.inner:
            depth.clamp_(max=radius.sub_(number(self.inner)))


class _Hexagons(NamedTuple):
    """Segments whose centres lie on two rectangular lattices, `pitch` wide and two rows high.

    `halves` is a square table, by rows and half pitches, of half a segment's diameter, or −1 where there is
    none. Its border is empty, and stands for everything further out.
    """

    pitch: float
    halves: Tensor

    def find(self, y: Tensor, x: Tensor, arrays: Tensor) -> None:
        (depth, ny, nx, dy, dx, a, b), number, size = arrays[:7], numbers(y.dtype), len(self.halves)
        for place, period, cell, step in ((y, 2 * ROW * self.pitch, ny, dy), (x, self.pitch, nx, dx)):
            torch.mul(place, number(1 / period), out=cell).clamp_(-(size // 2) / 2, size // 2 / 2)
            torch.sub(cell, torch.round(cell, out=step), out=step)
        second = torch.abs(dx, out=a).add_(torch.abs(dy, out=b), alpha=3).gt_(number(1.0))
        for cell, step in ((ny, dy), (nx, dx)):
            cell.sub_(step.sub_(torch.copysign(second, step, out=b), alpha=0.5))
        place = torch.add(number(size**2 / 2), ny, alpha=2 * size, out=a).add_(nx, alpha=2)
        torch.index_select(self.halves.flatten(), 0, place.int(), out=depth)
        side = torch.abs(dx, out=a)
        beyond = torch.abs(dy, out=b).sub_(side, alpha=1 / 3).clamp_(min=0)  # Positive at a slanted face.
        depth.sub_(side.add_(beyond, alpha=1.5), alpha=self.pitch)
        torch.add(number(1.0), beyond.sign_(), alpha=-0.5, out=nx).copysign_(dx)
        torch.copysign(beyond.mul_(number(ROW)), dy, out=ny)


def _hexagons(mirror: Values) -> _Hexagons:
    diameter, sites = float(mirror["diameter"]), torch.from_numpy(mirror.sites())
    rows, columns = sites[:, 0], 2 * sites[:, 1] + sites[:, 0]
    border = int(torch.maximum(rows.abs(), columns.abs()).max()) + 2
    halves = torch.full((2 * border + 1,) * 2, -1.0, dtype=mirror.dtype, device="cpu")
    halves[rows + border, columns + border] = diameter / 2
    return _Hexagons(diameter + float(mirror["gap"]), halves)


class _Bar(NamedTuple):
    """A strut along `heading`, `offset` to the left of the axis, or twins at `offset ± apart`.

    An arm covers only what lies ahead of its `start`.
    """

    heading: complex
    offset: float
    half_width: float
    start: float | None
    apart: float = 0.0


class _Block(NamedTuple):
    """All within `radius` of a rectangle. Its `centre` and `half` sides are on the axes of its `heading`."""

    heading: complex
    centre: complex
    half: complex
    radius: float


def _twinned(bars: list[_Bar]) -> list[_Bar]:
    """Join struts that differ only in offset into pairs, which cost little more than one."""
    joined: list[_Bar] = []
    for bar in bars:
        if joined and joined[-1] == bar._replace(offset=(other := joined[-1].offset)):
            joined[-1] = bar._replace(offset=(bar.offset + other) / 2, apart=abs(bar.offset - other) / 2)
        else:
            joined.append(bar)
    return joined


class Layout(NamedTuple):
    """A mirror less struts and blocks. Points are `x + iy`.

    Attributes:
        heading: The direction of the layout's x axis on the aperture's. It runs along a row of segments, or
            else along the first strut, which then costs less.
        centre: The mirror's, from which the obstacles are counted.
    """

    heading: complex
    centre: complex
    mirror: _Annulus | _Hexagons
    bars: list[_Bar]
    blocks: list[_Block]

    def find(self, y: Tensor, x: Tensor, arrays: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The depth and the normal of the nearest edge, as the first three of the `arrays`."""
        (depth, ny, nx, a, b, c, d), number = arrays[:7], numbers(y.dtype)

        def project(direction: complex, less: float, out: Tensor) -> Tensor:
            return torch.add(number(-less), y, alpha=direction.imag, out=out).add_(x, alpha=direction.real)

        def meet(clear: Tensor, normal_y: Tensor, normal_x: Tensor, spare: Tensor) -> None:
            nearer = torch.gt(depth, clear, out=spare)
            depth.clamp_(max=clear)
            ny.lerp_(normal_y, nearer)
            nx.lerp_(normal_x, nearer)

        if self.centre:
            y = torch.sub(y, number(self.centre.imag), out=arrays[7])
            x = torch.sub(x, number(self.centre.real), out=arrays[8])
        self.mirror.find(y, x, arrays)
        for bar in self.bars:
            left = 1j * bar.heading
            if not bar.offset and abs(left.real * left.imag) < 1e-15:
                clear = torch.abs(y if abs(left.imag) > 0.5 else x, out=a)
            else:
                clear = project(left, bar.offset, a).abs_()
            if bar.apart:
                clear.sub_(number(bar.apart)).abs_()
            clear.sub_(number(bar.half_width))
            if bar.start is not None:  # Behind an arm, the obscuration that holds its end is nearer.
                clear.add_(project(bar.heading, bar.start, b).clamp_(max=0), alpha=-1e9)
            meet(clear, number(left.imag), number(left.real), b)
        for heading, centre, half, reach in self.blocks:
            along, across = project(heading, centre.real, a), project(1j * heading, centre.imag, b)
            if half:
                along.sub_(torch.clamp(along, -half.real, half.real, out=c))
                across.sub_(torch.clamp(across, -half.imag, half.imag, out=c))
            size = (
                torch.addcmul(number((1e-9 * reach) ** 2 + 1e-36), along, along, out=c).addcmul_(b, b).sqrt_()
            )
            normal_y = (
                torch.mul(along, number(heading.imag), out=d).add_(across, alpha=heading.real).div_(size)
            )
            normal_x = along.mul_(number(heading.real)).add_(across, alpha=-heading.imag).div_(size)
            meet(size.sub_(number(reach)), normal_y, normal_x, b)
        return depth, ny, nx


def _centre(shape: Values) -> complex:
    return complex(*shape["centre"].tolist()[::-1])


def _heading(shape: Values, turn: float = 0.0) -> complex:
    return cmath.rect(1.0, float(shape["angle"]) + turn)


def plain_layout(v: Values) -> Layout | None:
    """An aperture without batch dimensions as a `Layout`, if it is one."""
    mirror, *obstacles = v.parts("shapes") if type(v.owner) is Difference else [v]
    discs, boxes, strips, spiders = (
        [part for part in obstacles if type(part.owner) is kind and "inner_radius" not in part]
        for kind in (Circle, Rectangle, Strip, Spider)
    )
    segmented = type(mirror.owner) is HexagonalSegments and mirror.is_exact(True)
    plain = discs + boxes + strips + spiders
    if not (segmented or type(mirror.owner) is Circle) or len(plain) < len(obstacles):
        return None
    origin = _centre(mirror)
    axis = next(map(_heading, [mirror] if segmented else strips + spiders), 1 + 0j)
    holes = [(_centre(disc) - origin, float(disc["radius"])) for disc in discs]
    blocks = [_Block(1 + 0j, centre / axis, 0j, radius) for centre, radius in holes if centre or segmented]
    body: _Annulus | _Hexagons
    if segmented:
        body = _hexagons(mirror)
        holes.append((0j, body.pitch / 2 if mirror.sites().any(1).all() else 0.0))
    else:
        holes.append((0j, float(mirror["inner_radius"]) if "inner_radius" in mirror else 0.0))
        body = _Annulus(float(mirror["radius"]), max(radius for centre, radius in holes if not centre))
    slack = 4 * torch.finfo(v.dtype).eps * mirror.reach()  # It tells the inside of a box from its edge.
    for box in boxes:
        half = complex(float(box["width"]) / 2 - 2 * slack, float(box["height"]) / 2 - 2 * slack)
        blocks.append(_Block(_heading(box) / axis, (_centre(box) - origin) / _heading(box), half, slack))
    bars = []
    for strut in strips + spiders:
        hub, offset, half_width = _centre(strut) - origin, float(strut["offset"]), float(strut["width"]) / 2
        arm = type(strut.owner) is Spider
        if arm and all(abs(hub - centre) + abs(offset) + half_width >= radius for centre, radius in holes):
            return None  # The ends of the arms are in the open.
        for heading in (_heading(strut, turn) for turn in (strut.turns() if arm else [0.0])):
            own = hub / heading
            bars.append(_Bar(heading / axis, offset + own.imag, half_width, own.real if arm else None))
    return Layout(axis, origin / axis, body, _twinned(bars), blocks)
