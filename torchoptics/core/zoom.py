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
# Below this many matrix entries, using their symmetry costs more than it saves.
MIRROR_FROM = 2**14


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


class _Mirrored(NamedTuple):
    """The sum onto an axis centred on zero, where `C ± iS` at opposite points takes half the arithmetic.

    Attributes:
        waves: The real (..., 2 (length // 2 + 1), source) cosines and then sines of the points from zero on.
    """

    waves: Tensor
    length: int

    def along(self, field: Tensor, dim: int, adjoint: bool) -> Tensor:
        columns, half = (field if dim == -2 else field.mT), self.length // 2
        if adjoint:
            ahead = torch.constant_pad_nd(columns[..., half:, :], (0, 0, 0, 1 - self.length % 2))
            behind = torch.constant_pad_nd(columns[..., :half, :].flip(-2), (0, 0, 1, 0))
            columns = _real_product(self.waves.mT, torch.cat([ahead + behind, 1j * (behind - ahead)], -2))
        else:
            cosine, sine = _real_product(self.waves, columns).chunk(2, -2)
            ahead, behind = torch.add(cosine, sine, alpha=1j), torch.add(cosine, sine, alpha=-1j)
            columns = torch.cat([behind[..., 1:, :].flip(-2), ahead[..., : self.length - half, :]], -2)
        return columns if dim == -2 else columns.mT


def _real_product(matrix: Tensor, columns: Tensor) -> Tensor:
    """A real matrix times a complex one."""
    parts = matrix @ torch.view_as_real(columns.resolve_conj()).flatten(-2)
    return torch.view_as_complex(parts.unflatten(-1, (columns.shape[-1], 2)).contiguous())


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

    rows: _Matrix | _Mirrored | _Chirp
    columns: _Matrix | _Mirrored | _Chirp

    def __call__(self, field: Tensor) -> Tensor:
        """Transform a complex (..., H, W) on the source axes to the target axes."""
        return self.columns.along(self.rows.along(field, -2, False), -1, False).contiguous()

    def adjoint(self, field: Tensor) -> Tensor:
        """The adjoint, from the target axes to the source axes."""
        return self.rows.along(self.columns.along(field, -1, True), -2, True).contiguous()


def _plan_matrix(
    old: Axis, new: Axis, sign: int, device: torch.device, dtype: torch.dtype
) -> _Matrix | _Mirrored:
    before, after = old.positions(device).unsqueeze(-2), new.positions(device).unsqueeze(-1)
    shape = np.broadcast_shapes(before.shape, after.shape)
    check_array("A zoomed transform's matrix", shape, "Use smaller grids")
    if isinstance(new.centre, Tensor) or new.centre != 0 or old.length * new.length < MIRROR_FROM:
        return _Matrix(phasor(sign * before * after, dtype))
    waves = phasor(-sign * before * after[..., : new.length // 2 + 1, :].flip(-2), dtype)
    return _Mirrored(torch.cat([waves.real, waves.imag], -2), new.length)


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

    def plan(old: Axis, new: Axis) -> _Matrix | _Mirrored | _Chirp:
        short = old.length * new.length < CHIRP_FROM * (old.length + new.length)
        return (_plan_matrix if short else _plan_chirp)(old, new, sign, device, dtype)

    rows = plan(source[0], target[0])
    alike = all(
        a is b or (not isinstance(a, Tensor) and not isinstance(b, Tensor) and a == b)
        for a, b in zip((*source[0], *target[0]), (*source[1], *target[1]), strict=True)
    )
    return Zoom(rows, rows if alike else plan(source[1], target[1]))
