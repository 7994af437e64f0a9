"""Drawn surfaces, evaluated at any point."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..functional.numeric import on_device
from ..limits import check_array
from ..pupils.slopes import slope_coefficients, sum_series
from . import spline
from .arrays import length

_PIECE = 2**15  # Points worked at a time on a CPU.


class Mirror(NamedTuple):
    """Drawn surfaces: a Zernike series (..., J), and the spline table (..., M, M) of a Fourier field.

    Points are float64. They and the table's `period` are in units of the `radius`.
    """

    series: Tensor | None
    table: Tensor | None
    radius: float
    period: float

    def batch(self) -> tuple[int, ...]:
        series, table = self.series, self.table
        return np.broadcast_shapes(
            () if series is None else series.shape[:-1], () if table is None else table.shape[:-2]
        )

    def at_points(self, y: Tensor, x: Tensor) -> Tensor:
        """The height and its y and x slopes (..., 3, P) at points (..., P)."""
        series, table = self.series, self.table
        batch = np.broadcast_shapes(self.batch(), y.shape[:-1], x.shape[:-1])
        check_array("The surface at the points", (*batch, 3, y.shape[-1]), "Use fewer points at a time")
        if series is not None:
            series = torch.cat([series.unsqueeze(-2), slope_coefficients(series)], -2)
        per_radius = on_device([[1], [1 / self.radius], [1 / self.radius]], y.device)
        per_period = on_device([[1], [1 / self.period], [1 / self.period]], y.device)
        piece, pieces = max(1, _PIECE * (1 if y.is_cpu else 32) // max(1, math.prod(batch))), []
        for ys, xs in zip(y.split(piece, -1), x.split(piece, -1), strict=True):
            total = ys.new_zeros((*batch, 3, ys.shape[-1]))
            if series is not None:
                total = total + sum_series(series, *_within_rim(ys, xs))
            if table is not None:
                total = total + spline.at_points(table, ys / self.period, xs / self.period) * per_period
            pieces.append(total * per_radius)
        return torch.cat(pieces, -1)

    def on_grid(self, y: Tensor, x: Tensor) -> Tensor:
        """The height (..., H, W) on rows `y` (..., H, 1) and columns `x` (..., 1, W), finite past the rim."""
        series, table = self.series, self.table
        size = np.broadcast_shapes((*self.batch(), 1, 1), y.shape, x.shape)
        check_array("The height map", size, "Use a smaller grid or batch")
        total = y.new_zeros(size)
        if series is not None:
            points = (c.flatten(-2).split(_PIECE * (1 if y.is_cpu else 32), -1) for c in _within_rim(y, x))
            rows = [sum_series(series.unsqueeze(-2), *piece) for piece in zip(*points, strict=True)]
            total = total + torch.cat(rows, -1).squeeze(-2).unflatten(-1, size[-2:])
        if table is not None:
            total = total + spline.on_grid(table, y / self.period, x / self.period)
        return total


def _within_rim(y: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Points outside the unit disc, where polynomials explode, moved onto its rim."""
    reach = length(y, x).clamp(min=1)
    return y / reach, x / reach


def on_mirror(y: Tensor, x: Tensor) -> Tensor:
    """Whether points, in radii, are on the mirror. The margin admits a rim given in single precision."""
    return y * y + x * x <= 1 + 1e-6
