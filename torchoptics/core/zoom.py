"""The zoomed Fourier transform: the exact sum between any two evenly sampled planes."""

from typing import NamedTuple

import torch
from torch import Tensor

from .grid import centred
from .limits import check_array
from .numeric import phasor


class Axis(NamedTuple):
    """Samples at `centre + (i - length // 2) * step`. Tensors here are float64 and of batch shape."""

    length: int
    step: Tensor | float
    centre: Tensor | float = 0.0

    def positions(self, device: torch.device) -> Tensor:
        """The samples, of shape (..., length)."""
        step, centre = (x.unsqueeze(-1) if isinstance(x, Tensor) else x for x in (self.step, self.centre))
        return centre + centred(self.length, device) * step


class Zoom(NamedTuple):
    """A planned transform, fit for the kernel cache. Make it with `plan_zoom`."""

    rows: Tensor
    columns: Tensor

    def __call__(self, field: Tensor) -> Tensor:
        """Transform a complex (..., H, W) on the source axes to the target axes."""
        return self.rows @ (field @ self.columns.mT)

    def adjoint(self, field: Tensor) -> Tensor:
        """The adjoint, from the target axes to the source axes."""
        return (self.rows.mH @ field) @ self.columns.conj()


def plan_zoom(
    source: tuple[Axis, Axis], target: tuple[Axis, Axis], sign: int, device: torch.device, dtype: torch.dtype
) -> Zoom:
    """Plan `Σ u(y, x) exp(sign · 2πi (y y′ + x x′))`, with no scale factor. `dtype` is the real type.

    The sum repeats when a target coordinate grows by `1 / step` of the source axis; the caller must keep
    its window within one period or blank the rest.
    """
    matrices = []
    for old, new in zip(source, target, strict=True):
        before, after = old.positions(device).unsqueeze(-2), new.positions(device).unsqueeze(-1)
        shape = torch.broadcast_shapes(before.shape, after.shape)
        check_array("A zoomed transform's matrix", shape, "Use smaller grids")
        matrices.append(phasor(sign * before * after, dtype))
    return Zoom(*matrices)
