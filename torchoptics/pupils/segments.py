"""A mirror of hexagonal segments."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..core import modes
from ..core.quantity import LENGTH, PATH, Quantity, Value, count
from ..core.values import Values
from ..functional.numeric import on_device
from .coverage import Cover, band, intersect
from .disc import Cell
from .edges import Near, Outline, pick_rows, ring, shallower, straight
from .shapes import Placed, largest, sign_of

ROW = math.sqrt(3) / 2
"""The distance between rows of segments, in pitches."""
_FACES = (0.0, math.pi / 3, 2 * math.pi / 3)
_FIGURE = ("piston", "tip", "tilt")


def _lattice(rings: int) -> np.ndarray:
    """(row, column) of each segment: the middle one, then each ring from +x towards +y."""
    sites = [(0, 0)]
    for number in range(1, rings + 1):
        row, column = 0, number
        for up, along in ((1, -1), (0, -1), (-1, 0), (-1, 1), (0, 1), (1, 0)):
            for _ in range(number):
                sites.append((row, column))
                row, column = row + up, column + along
    return np.array(sites)


class HexagonalSegments(Placed):
    """Rings of hexagons around a middle one. At angle 0, neighbours lie side by side along x.

    Segment 0 is in the middle. Each ring starts on the +x axis and runs towards +y.

    Args:
        diameter: Of one segment from flat to flat, in metres.
        rings: How many surround the middle segment: 2 gives 19 places.
        gap: Between neighbours, in metres.
        missing: The numbers of the places left empty, such as `[0]`.
        piston: Optical path (..., S) in metres, for the S segments present, in order. A mirror that moves
            adds twice its movement.
        tip, tilt: The slopes (..., S) of the path along y and along x, about each segment's centre.
        centre: (y, x), in metres.
        angle: The turn about the centre, in radians.

    >>> HexagonalSegments(1.32, rings=2, gap=0.007, missing=[0]).centres().shape
    torch.Size([18, 2])
    """

    def __init__(
        self,
        diameter: Value,
        *,
        rings: int,
        gap: Value = 0.0,
        missing: Sequence[int] = (),
        piston: Value | None = None,
        tip: Value | None = None,
        tilt: Value | None = None,
        centre: Value = (0.0, 0.0),
        angle: Value = 0.0,
    ) -> None:
        super().__init__(centre, angle)
        self._rings = count("rings", rings, 0)
        if self._rings > 100:
            raise ValueError(f"rings={rings} is over the limit of 100. It counts rings, not segments.")
        sites = _lattice(self._rings)
        absent = {count("Each of missing", place, 0) for place in missing}
        if max(absent, default=0) >= len(sites) or len(absent) == len(sites):
            raise ValueError(
                f"missing={sorted(absent)} must name some, not all, of the places 0 to {len(sites) - 1}."
            )
        self._sites = np.delete(sites, sorted(absent), axis=0)
        # The segment at each lattice point, or -1. The empty border stands for everything further out.
        self._numbers = np.full((2 * self._rings + 3,) * 2, -1)
        self._numbers[tuple((self._sites + self._rings + 1).T)] = np.arange(len(self._sites))
        self.declare("diameter", diameter, LENGTH)
        self.declare("gap", gap, Quantity("m", at_least=0, typical=1e-3))
        each = replace(PATH, optional=True, axes=1, length=len(self._sites))
        self.declare("piston", piston, each)
        self.declare("tip", tip, replace(each, unit="rad"))
        self.declare("tilt", tilt, replace(each, unit="rad"))
        self.resolve().batch_shape()

    def centres(self) -> Tensor:
        """The (y, x) centres (..., S, 2) of the segments present, in metres."""
        v = self.resolve()
        return torch.stack(self._to_plane(v, *self._own_centres(v)), -1).to(v.dtype)

    def sites(self, v: Values) -> np.ndarray:
        """The (row, column) of each segment present. Each row starts half a pitch further along x."""
        return self._sites

    def _own_centres(self, v: Values) -> tuple[Tensor, Tensor]:
        row, column = on_device(self._sites, v.device).double().unbind(-1)
        pitch = (v["diameter"] + v["gap"]).unsqueeze(-1)
        return row * ROW * pitch, (column + row / 2) * pitch

    def _around(self, v: Values, y: Tensor, x: Tensor, axes: int) -> list[tuple[Tensor, Tensor, Tensor]]:
        """For the three lattice points around each point: the segment's number, and the step from it."""
        (y, x), (sin, cos) = self._from_centre(v, y, x, axes), self._heading(v, y, axes)
        pitch = self._get(v, "diameter", y, axes) + self._get(v, "gap", y, axes)
        up = ((y * cos - x * sin) / (ROW * pitch)).detach()
        along = ((y * sin + x * cos) / pitch).detach() - up / 2
        row, column = up.floor(), along.floor()
        upper = (up - row + along - column > 1).to(y.dtype)
        numbers, border, found = on_device(self._numbers, y.device), self._rings + 1, []
        for i, j in ((row + upper, column + upper), (row + 1, column), (row, column + 1)):
            a, b = (k.nan_to_num(border).clamp(-border, border).long() + border for k in (i, j))
            cy, cx = i * ROW * pitch, (j + i / 2) * pitch
            number = numbers.flatten().gather(0, (a * (2 * border + 1) + b).flatten()).view(a.shape)
            found.append((number, y - cy * cos - cx * sin, x - cx * cos + cy * sin))
        return found

    def cover(self, v: Values, y: Tensor, x: Tensor, cell: Cell) -> Cover:
        self._check_sampling(v, cell)
        faces = [self._heading(v, y, 2, turn) for turn in _FACES]

        def hexagon(dy: Tensor, dx: Tensor, diameter: Tensor) -> Cover:
            return functools.reduce(
                intersect, (band(dy * s + dx * c, diameter / 2, s, c, cell) for s, c in faces)
            )

        share = ny = nx = whole = y.new_zeros(())
        facets = []
        for number, dy, dx in self._around(v, y, x, 2):
            whole = whole + hexagon(dy, dx, v.plane("diameter") + v.plane("gap")).share
            one = hexagon(dy, dx, v.plane("diameter"))
            part = one.share * (number >= 0)
            share, ny, nx = share + part, ny + part * one.ny, nx + part * one.nx
            if self.has_path(v):
                facets.append((part, self._path(v, number, dy, dx)))
        # Without gaps the three tile the cell, so dividing by their sum mends the corners.
        total = share.clamp(min=1e-12)
        weighted = tuple((part / total, path) for part, path in facets)
        return Cover((share / whole.clamp(min=1e-12)).clamp(max=1), ny / total, nx / total, weighted)

    def _path(self, v: Values, number: Tensor, dy: Tensor, dx: Tensor) -> Tensor:
        path, index = dy.new_zeros(()), number.clamp(min=0).flatten(-2)
        for name, lever in zip(_FIGURE, (1.0, dy, dx), strict=True):
            if name in v:
                picked = pick_rows(v[name].unsqueeze(-1), index).squeeze(-1)
                path = path + lever * picked.unflatten(-1, number.shape[-2:])
        return path

    def _check_sampling(self, v: Values, cell: Cell) -> None:
        steps = [modes.read(step) if isinstance(step, Tensor) else np.asarray(step) for step in cell]
        step = max((largest(s) for s in steps if s is not None), default=0.0)
        if (diameter := float(np.min(v.nominal("diameter")))) < 3 * step:
            self.warn(
                "diameter",
                f"a sample spacing of {step:.3g} m does not resolve segments of diameter={diameter:g} m. "
                f"Use {diameter / 3:.3g} m or less.",
            )

    def depth(self, v: Values, y: Tensor, x: Tensor) -> Near:
        half = self._get(v, "diameter", y, 1) / 2

        def clearance(number: Tensor, dy: Tensor, dx: Tensor) -> Near:
            faces = []
            for sin, cos in (self._heading(v, y, 1, turn) for turn in _FACES):
                side = sign_of(across := dy * sin + dx * cos)
                faces.append(Near(half - side * across, side * sin, side * cos))
            face = functools.reduce(shallower, faces)
            return face._replace(depth=torch.where(number >= 0, -face.depth, half))

        return functools.reduce(shallower, (clearance(*site) for site in self._around(v, y, x, 1))).flipped()

    def is_exact(self, v: Values, inside: bool) -> bool:
        return inside and bool((v.nominal("gap") > 0).all())

    def outline(self, v: Values, far: float) -> Outline:
        turn = (torch.arange(6, dtype=torch.float64, device=v.device) + 0.5) * (math.pi / 3)
        corner, (cy, cx) = v.plane("diameter") / math.sqrt(3), self._own_centres(v)
        own = (cy.unsqueeze(-1) + corner * turn.sin(), cx.unsqueeze(-1) + corner * turn.cos())
        y, x = self._to_plane(v, *(t.flatten(-2) for t in own))
        return straight(ring(y.unflatten(-1, (-1, 6)), x.unflatten(-1, (-1, 6))).flatten(-3, -2))

    def reach(self, v: Values) -> float:
        diameter, gap = (v.nominal(name)[..., None, None] for name in ("diameter", "gap"))
        centres = (self._sites @ np.array([0.5 + 1j * ROW, 1]))[:, None] * (diameter + gap)
        corners = np.exp(1j * (np.arange(6) + 0.5) * math.pi / 3) * diameter / math.sqrt(3)
        return largest(np.abs(centres + corners)) + largest(self._off_axis(v))

    def has_path(self, v: Values) -> bool:
        return any(name in v for name in _FIGURE)

    def slopes(self, v: Values) -> tuple[float, float]:
        tip, tilt = (largest(np.abs(v.nominal(name))) if name in v else 0.0 for name in ("tip", "tilt"))
        return tip, tilt
