"""The zoomed Fourier transform: the exact sum between any two evenly sampled planes."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .filter import PIECE_BYTES
from .grid import centred
from .limits import check_array
from .numeric import phasor
from .padding import fast_length

# From n samples to m, a matrix product is quicker than the chirp-z transform while nm / (n + m) is less.
CHIRP_FROM = 120


class Axis(NamedTuple):
    """Samples at `centre + (i - length // 2) * step`. Tensors here are float64 and of batch shape."""

    length: int
    step: Tensor | float
    centre: Tensor | float = 0.0

    def positions(self, device: torch.device) -> Tensor:
        """The samples, of shape (..., length)."""
        step, centre = (x.unsqueeze(-1) if isinstance(x, Tensor) else x for x in (self.step, self.centre))
        return centre + centred(self.length, device) * step


class _Matrix(NamedTuple):
    """The sum along one axis, written out as (..., target, source)."""

    weights: Tensor

    def along(self, field: Tensor, dim: int, adjoint: bool) -> Tensor:
        weights = self.weights.mH if adjoint else self.weights
        return field @ weights.mT if dim == -1 else weights @ field


class _Chirp(NamedTuple):
    """The sum along one axis as a convolution between two chirps (Bluestein). Each is (..., 1, length)."""

    before: Tensor
    spectrum: Tensor
    after: Tensor

    def along(self, field: Tensor, dim: int, adjoint: bool) -> Tensor:
        before, spectrum, after = (part.conj() for part in reversed(self)) if adjoint else self
        lines, size = field if dim == -1 else field.mT, spectrum.shape[-1]

        def transform(lines: Tensor) -> Tensor:
            return (
                torch.fft.ifft(torch.fft.fft(lines * before, size) * spectrum)[..., : after.shape[-1]] * after
            )

        batch = math.prod(np.broadcast_shapes(lines.shape[:-2], before.shape[:-2]))
        if batch == 0:  # The FFT refuses an empty batch.
            lines = (lines * before).sum(-1, keepdim=True) * after
        else:  # A CPU is quicker on strips that stay in its cache.
            step = max(8, PIECE_BYTES // (2 * batch * size * spectrum.element_size()))
            strips = lines.split(step, -2) if lines.is_cpu else [lines]
            lines = transform(lines) if len(strips) == 1 else torch.cat(list(map(transform, strips)), -2)
        return lines if dim == -1 else lines.mT


class Zoom(NamedTuple):
    """A planned transform, fit for the kernel cache. Make it with `plan_zoom`."""

    rows: _Matrix | _Chirp
    columns: _Matrix | _Chirp

    def __call__(self, field: Tensor) -> Tensor:
        """Transform a complex (..., H, W) on the source axes to the target axes."""
        return self.rows.along(self.columns.along(field, -1, False), -2, False).contiguous()

    def adjoint(self, field: Tensor) -> Tensor:
        """The adjoint, from the target axes to the source axes."""
        return self.columns.along(self.rows.along(field, -2, True), -1, True).contiguous()


def _plan_matrix(old: Axis, new: Axis, sign: int, device: torch.device, dtype: torch.dtype) -> _Matrix:
    before, after = old.positions(device).unsqueeze(-2), new.positions(device).unsqueeze(-1)
    shape = torch.broadcast_shapes(before.shape, after.shape)
    check_array("A zoomed transform's matrix", shape, "Use smaller grids")
    return _Matrix(phasor(sign * before * after, dtype))


def _plan_chirp(old: Axis, new: Axis, sign: int, device: torch.device, dtype: torch.dtype) -> _Chirp:
    """Split the product of the sample numbers as `ij = (i² + j² − (j − i)²) / 2`."""
    size = fast_length(old.length + new.length - 1)
    check_array("A zoomed transform's chirp", (size,), "Use smaller grids")
    step, centre, new_step, new_centre = (
        x.unsqueeze(-1) if isinstance(x, Tensor) else x for x in (old.step, old.centre, new.step, new.centre)
    )
    i, j, rate = centred(old.length, device), centred(new.length, device), step * new_step / 2
    lag = torch.arange(size, dtype=torch.float64, device=device)
    lag = torch.where(lag < new.length, lag, lag - size) + (old.length // 2 - new.length // 2)
    before = phasor(sign * i * (rate * i + step * new_centre), dtype)
    after = phasor(sign * (rate * j * j + centre * (new_centre + new_step * j)), dtype)
    spectrum = torch.fft.fft(phasor(-sign * rate * lag * lag, torch.float64)).to(before.dtype)
    return _Chirp(before.unsqueeze(-2), spectrum.unsqueeze(-2), after.unsqueeze(-2))


def plan_zoom(
    source: tuple[Axis, Axis], target: tuple[Axis, Axis], sign: int, device: torch.device, dtype: torch.dtype
) -> Zoom:
    """Plan `Σ u(y, x) exp(sign · 2πi (y y′ + x x′))`, with no scale factor. `dtype` is the real type.

    The sum repeats when a target coordinate grows by `1 / step` of the source axis; the caller must keep
    its window within one period or blank the rest.
    """

    def plan(old: Axis, new: Axis) -> _Matrix | _Chirp:
        short = old.length * new.length < CHIRP_FROM * (old.length + new.length)
        return (_plan_matrix if short else _plan_chirp)(old, new, sign, device, dtype)

    return Zoom(*map(plan, source, target))
