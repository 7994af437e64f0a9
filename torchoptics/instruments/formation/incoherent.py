"""Incoherent imaging, `image = PSF ∗ object`, as a sum over the parts of the field that differ in PSF."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ... import functional as F
from ...core.grid import Grid
from ...functional.filter import Filter
from ...functional.padding import Shape, fast_length
from .optics import Optics, View, weighted
from .point_spread import check_fit, choose_lattice, followed, kernel_window, spread

# In units of λ/NA, the blur allowed for when the host cannot read the aberrations.
_UNKNOWN_BLUR = 24
_WORTH_COARSENING = 0.9  # A coarser PSF must have under this share of the samples to repay its padding.


class Patch(NamedTuple):
    """One term `after · blur(before · object)`. None stands for 1."""

    before: Tensor | None
    blur: Filter
    after: Tensor | None = None

    def __call__(self, image: Tensor) -> Tensor:
        return weighted(self.blur(weighted(image, self.before)), self.after)

    def adjoint(self, image: Tensor) -> Tensor:
        return weighted(self.blur.adjoint(weighted(image, self.after)), self.before)


def patches(optics: Optics) -> list[Patch]:
    """One patch for each view. They are cached as one entry, however many they are."""

    def patch(view: View) -> Patch:
        span = _span(optics)
        blur = plan_blur(optics, optics.grid, optics.size, view, span)._replace(boundary=optics.boundary)
        if not optics.isolated:
            optics.check_padding(span)
        return Patch(None, blur, view.share) if view.gathers else Patch(view.share, blur)

    def build() -> list[Patch]:
        optics.check_pixels(4)
        return [patch(view) for view in optics.views()]

    return optics.cached("patches", build)


def _span(optics: Optics) -> Shape:
    """Over how many pixels the PSF is followed. Between mirrors a wide blur folds back and forth."""
    if optics.boundary != "reflect":
        return optics.size
    blur = max(optics.blur, _UNKNOWN_BLUR / optics.cutoffs[1] if optics.unread() else 0)
    rows, columns = (
        n * 2 if n > 1 and 2.5 * blur > n * step else n
        for n, step in zip(optics.size, optics.grid.spacing, strict=True)
    )
    return rows, columns


def plan_blur(optics: Optics, grid: Grid, size: Shape, view: View, span: Shape | None = None) -> Filter:
    """The convolution with a view's PSF, followed over `span`, on a periodic array of `size`."""
    window, frame = kernel_window(optics, grid, span or size), followed(optics, grid)
    lattice, periods = choose_lattice(optics, window, frame, thrifty=True), size
    if lattice.sharp and optics.cutoff_is_known and optics.pixels != "area":
        # The transfer function ends at twice the cutoff, so the PSF need not be finer than that asks.
        orders = (2 * optics.cutoffs[1] * n * step for n, step in zip(size, grid.spacing, strict=True))
        fewest = (2 * fast_length(math.ceil(k) + 1) for k in orders)
        rows, columns = (m if m < _WORTH_COARSENING * n else n for n, m in zip(size, fewest, strict=True))
        periods, wider = (rows, columns), (size[0] / rows, size[1] / columns)
        shape = [
            (math.ceil(n / times) - 1) // 2 * 2 + 1 for n, times in zip(window.shape, wider, strict=True)
        ]
        window = Grid(shape, [step * times for step, times in zip(grid.spacing, wider, strict=True)])
    result = spread(optics, window, lattice, view, frame)
    kernel = F.plan_convolution(result.psf, periods, "periodic").kernel
    if span is None or not optics.isolated:
        check_fit(optics, result, window, 0.85, "Use a wider grid, more padding or more pupil_samples.")
        # The wings beyond the window bring each pixel an even veil, so a uniform object keeps its brightness.
        kernel[..., :1, :1] = result.throughput
    if periods != size:
        low, high = kernel.tensor_split([(periods[0] + 1) // 2], -2)
        gap = kernel.new_zeros((*kernel.shape[:-2], size[0] - periods[0], kernel.shape[-1]))
        kernel = torch.constant_pad_nd(torch.cat([low, gap, high], -2), (0, size[1] // 2 - periods[1] // 2))
    return Filter(kernel, size, "periodic")
