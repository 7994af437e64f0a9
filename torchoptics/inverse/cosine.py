"""Filters that treat an image as mirrored at its edges, so that their modes are cosines."""

import math

from torch import Tensor

from ..core.grid import Grid
from ..functional.filter import fourier_filter
from .linear import frequencies


class CosineFilter:
    """Filters real images by a gain on the half spectrum of `size`, whose frequencies are `√squared`."""

    def __init__(self, grid: Grid, like: Tensor) -> None:
        self.size = (2 * grid.shape[0], 2 * grid.shape[1])
        fy, fx = frequencies(self.size, like.new_zeros(()).double(), grid.spacing, real=True)
        self.squared = fy**2 + fx**2

    def __call__(self, image: Tensor, gain: Tensor) -> Tensor:
        return fourier_filter(image, gain.to(image.dtype), self.size, "reflect")

    def boost(self, area: float | Tensor, most: float) -> Tensor:
        """Undoes the weak contrast `π λ z f²` of broad phase features, for `area = λ z`, up to a factor."""
        return 1 / (math.pi * area * self.squared).clamp(1 / most, 1)
