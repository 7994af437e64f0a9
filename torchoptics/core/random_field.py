"""The synthesiser of stationary Gaussian random fields.

A field is a sum of plane waves with independent Gaussian amplitudes. Most sit on the frequency lattice of an
FFT. That lattice is too coarse near zero, so the share `W = exp(−(f/3Δf)⁴)` of the spectrum can be split off
and drawn on a separable set of Gauss nodes that crowd towards zero.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..functional import tracing
from ..functional.numeric import broadcast, phasor, safe_sqrt
from ..functional.padding import fast_length
from ..limits import check_array
from . import random
from .grid import Grid, as_grid
from .quadrature import gauss_nodes

PSD = Callable[[Tensor, Tensor], Tensor]
"""`psd(fy, fx)`, with variance `∬ psd d²f`. It gets two-dimensional float64 frequencies that broadcast
together, may add leading dimensions, and must be even: `psd(−f) = psd(f)`."""

Shift = tuple[Tensor, Tensor]

_CUTOFF = 3.0  # Of the split, in steps of the lattice.
_REACH = 1.8  # In cutoffs. W is 3e-5 there.
_SMALLEST = 16  # Samples along a side, so that the split stays below the Nyquist frequency.
_PIECE_BYTES = 2**21  # Of spectra worked at a time on a CPU.


def low_share(fy: Tensor, fx: Tensor, cutoff: float) -> Tensor:
    """The smooth low-pass weight `exp(−(f/cutoff)⁴)`."""
    return torch.exp(-(((fy * fy + fx * fx) / cutoff**2) ** 2))


def _waves_less_one(position: Tensor, frequency: Tensor, dtype: torch.dtype) -> Tensor:
    """`exp(2πi f x) − 1` of shape (..., positions, frequencies), without cancellation at small angles."""
    half = math.pi * position.unsqueeze(-1) * frequency
    return torch.complex((-2 * half.sin() ** 2).to(dtype), (2 * half).sin().to(dtype))


class _NodeWaves(NamedTuple):
    """The RMS (..., M, N) of plane waves, and their float64 frequencies (M,) and (N,)."""

    rms: Tensor
    fy: Tensor
    fx: Tensor


class Spectrum(NamedTuple):
    """A PSD as sampled by `RandomField.spectrum`. It is fit for the kernel cache.

    Attributes:
        lattice: The RMS of each wave of the half lattice that `rfft2` gives, (..., M, N // 2 + 1).
        nodes: The waves on the Gauss nodes, or None without the split.
    """

    lattice: Tensor
    nodes: _NodeWaves | None = None


class RandomField:
    """A plan for real Gaussian fields on a grid. A field is linear in its white `noise`.

    Args:
        grid: Where the field is wanted.
        padding: The least ratio of the FFT's period to the window. 1, without `split`, gives periodic fields.
        split: Whether to draw the lowest frequencies on Gauss nodes. It matters where the PSD has detail
            within a few `1 / extent` of zero. Detail that fine elsewhere is sampled on the lattice only.
        fold: Whether to add the power beyond the Nyquist frequency, as point samples of the field have it.
            The nearest aliases are exact, and the rest is taken as white. False leaves that power out.
        piston: False removes a constant from each field, as a PSD of infinite variance needs: the value on
            the axis of the split-off part or, without the split, the wave of frequency zero.

    >>> plan = RandomField(Grid(32, 0.1))
    >>> spectrum = plan.spectrum(lambda fy, fx: torch.exp(-math.pi * (fy**2 + fx**2)))
    >>> plan.field(spectrum, plan.noise((5,))).shape, round(float(plan.variance(spectrum)), 3)
    (torch.Size([5, 32, 32]), 1.0)
    """

    def __init__(
        self,
        grid: Grid,
        *,
        padding: float = 1.25,
        split: bool = True,
        fold: bool = False,
        piston: bool = True,
    ) -> None:
        self.grid, self.split, self.fold, self.piston = as_grid(grid), split, fold, piston
        least = _SMALLEST * max(grid.spacing) if split else 0.0
        sizes = [
            math.ceil(max(width * padding, least) / step - 1e-9)
            for width, step in zip(grid.extent, grid.spacing, strict=True)
        ]
        self.lattice = Grid(sizes if padding == 1 else [fast_length(n) for n in sizes], grid.spacing)
        self.cutoff = _CUTOFF / min(self.lattice.extent)
        rows, columns = (16 + math.ceil(3 * _REACH * self.cutoff * w) if split else 0 for w in grid.extent)
        self._shapes = (self.lattice.shape[0], self.lattice.shape[1] // 2 + 1), (rows, 2 * columns)
        self.size = 2 * sum(map(math.prod, self._shapes))
        """The count of normal numbers behind one field."""
        self._check_batch(())

    def _check_batch(self, batch: Sequence[int]) -> None:
        check_array("A random field's noise", (*batch, self.size), "Use a smaller grid or batch", 8)

    def noise(
        self,
        batch: Sequence[int] = (),
        generator: torch.Generator | None = None,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.float32,
    ) -> Tensor:
        """White noise (*batch, size). It depends on the plan and the generator, not on the PSD."""
        self._check_batch(batch)
        return random.normal((*batch, self.size), generator, torch.device(device), dtype)

    def spectrum(
        self, psd: PSD, device: torch.device | str = "cpu", dtype: torch.dtype = torch.float32
    ) -> Spectrum:
        """Sample a PSD, for fields of the real `dtype`. Gradients flow to whatever the PSD depends on."""
        device = torch.device(device)
        lattice = safe_sqrt(self._lattice_power(psd, device)).to(dtype)
        if not self.split:
            return Spectrum(lattice)
        (fy, dfy), (fx, dfx) = (
            self._graded(n, device) for n in (self._shapes[1][0], self._shapes[1][1] // 2)
        )
        fx, dfx = torch.cat([fx, -fx]), torch.cat([dfx, dfx])
        y, x = fy.unsqueeze(1), fx.unsqueeze(0)
        power = psd(y, x) * (2 * low_share(y, x, self.cutoff) * dfy.unsqueeze(1) * dfx)
        return Spectrum(lattice, _NodeWaves(safe_sqrt(power).to(dtype), fy, fx))

    def field(self, spectrum: Spectrum, noise: Tensor, shift: Shift | None = None) -> Tensor:
        """Colour `noise` (..., size) into fields (..., H, W).

        `shift` is a float64 (y, x) that is added to the grid's coordinates, and need not be whole samples.
        Its leading dimensions, the spectrum's and the noise's broadcast.
        """
        self._check_noise(noise)
        shared = broadcast(spectrum.lattice.shape[:-2], *(s.shape for s in shift or ()))
        batch = broadcast(noise.shape[:-1], shared)
        self._check_batch(batch)
        if 0 in batch:
            return spectrum.lattice.new_empty(batch + self.grid.shape)
        gain, (height, width) = self._gain(spectrum.lattice, shift), self.grid.shape

        def from_lattice(noise: Tensor) -> Tensor:
            waves = self._white(noise, 0, spectrum.lattice) * gain
            rows = torch.fft.ifft(waves, dim=-2, norm="forward").narrow(-2, 0, height)
            return torch.fft.irfft(rows, self.lattice.shape[1], norm="forward").narrow(-1, 0, width)

        whole = tracing.traced(noise, gain) or not gain.is_cpu or noise.ndim - 1 <= len(shared)
        step = (
            0 if whole else max(1, _PIECE_BYTES // (math.prod(batch[1:]) * self.size * gain.element_size()))
        )
        if spectrum.nodes is None:
            if whole:
                return from_lattice(noise).contiguous()
            return torch.cat([from_lattice(piece) for piece in noise.split(step)])
        # The waves on the nodes are so long that a few samples of them tell the rest.
        (y, along_y), (x, along_x) = (self._coarse(axis, gain.device) for axis in (0, 1))
        if shift is not None:
            y, x = y + shift[0].unsqueeze(-1), x + shift[1].unsqueeze(-1)
        rows = self._from_nodes(spectrum.nodes, noise, y, x)
        rows, along_y = rows @ along_x.to(rows.dtype).T, along_y.to(rows.dtype)
        if whole or rows.requires_grad or gain.requires_grad or rows.ndim != 3:
            return along_y @ rows + from_lattice(noise)
        fields = random.large_empty(batch + self.grid.shape, rows.dtype)
        for piece, low, target in zip(noise.split(step), rows.split(step), fields.split(step), strict=True):
            torch.baddbmm(from_lattice(piece), along_y.expand(len(low), -1, -1), low, out=target)
        return fields

    def at(self, spectrum: Spectrum, noise: Tensor, y: Tensor, x: Tensor) -> Tensor:
        """The same fields (..., P, Q) at any float64 rows `y` (..., P) and columns `x` (..., Q)."""
        self._check_noise(noise)
        rows, columns = (
            phasor((place + step * (n // 2)).unsqueeze(-1) * frequency, spectrum.lattice.dtype)
            for place, step, n, frequency in zip(
                (y, x), self.grid.spacing, self.grid.shape, self.frequencies(y.device), strict=True
            )
        )
        field = (rows @ (self._white(noise, 0, spectrum.lattice) * spectrum.lattice) @ columns.mT).real
        return field if spectrum.nodes is None else field + self._from_nodes(spectrum.nodes, noise, y, x)

    def variance(self, spectrum: Spectrum) -> Tensor:
        """The power (...) of all the waves: the exact variance of a field that keeps its piston."""
        return torch.stack([power.sum((-2, -1)) for power, _, _ in self._powers(spectrum)]).sum(0)

    def structure(self, spectrum: Spectrum, dy: Tensor, dx: Tensor) -> Tensor:
        """The exact mean squared difference (..., K) of the fields at the K float64 separations (dy, dx)."""
        total = []
        for power, fy, fx in self._powers(spectrum):
            along_y, along_x = _waves_less_one(dy, fy, torch.float64), _waves_less_one(dx, fx, torch.float64)
            mixed = (along_y @ power.to(along_y.dtype)) * (1 + along_x)
            total.append(-2 * (mixed + power.sum(-2, keepdim=True) * along_x).real.sum(-1))
        return torch.stack(total).sum(0)

    def _powers(self, spectrum: Spectrum) -> list[tuple[Tensor, Tensor, Tensor]]:
        lattice = _NodeWaves(spectrum.lattice, *self.frequencies(spectrum.lattice.device))
        return [(rms.double() ** 2, fy, fx) for rms, fy, fx in filter(None, (lattice, spectrum.nodes))]

    def frequencies(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The frequencies along y and x of the half lattice, in float64."""
        (rows, columns), (height, width) = self._shapes[0], self.lattice.extent
        row, column = (torch.arange(n, dtype=torch.float64, device=device) for n in (rows, columns))
        return torch.where(2 * row < rows, row, row - rows) / height, column / width

    def _copies(self, device: torch.device) -> Tensor:
        """2 for the columns of the half lattice that also stand for their mirror images, else 1."""
        column = torch.arange(self._shapes[0][1], device=device)
        return 1 + ((column > 0) & (2 * column < self.lattice.shape[1]))

    def _graded(self, count: int, device: torch.device) -> tuple[Tensor, Tensor]:
        """Gauss nodes in the fifth root of the frequency, where a steep power law becomes smooth."""
        nodes, weights = gauss_nodes(count, device)
        return _REACH * self.cutoff * nodes**5, 5 * _REACH * self.cutoff * nodes**4 * weights

    def _lattice_power(self, psd: PSD, device: torch.device) -> Tensor:
        fy, fx = self.frequencies(device)
        fy, fx = fy.unsqueeze(1), fx.unsqueeze(0)

        def density(y: Tensor, x: Tensor) -> Tensor:
            if self.piston and not self.split:
                return psd(y, x) * torch.ones_like(y * x)
            share = 1 - low_share(y, x, self.cutoff) if self.split else (y != 0) | (x != 0)
            # The PSD may be infinite at the origin, where its share is zero.
            return psd(torch.where(y == 0, 1e-9 * self.cutoff, y), x) * share

        total = density(fy, fx)
        if self.fold:
            rate_y, rate_x = (1 / step for step in self.grid.spacing)
            for row, column in ((r, c) for r in (-1, 0, 1) for c in (-1, 0, 1) if r or c):
                total = total + density(fy + row * rate_y, fx + column * rate_x)
            total = total + _power_outside(psd, 1.5 * rate_y, 1.5 * rate_x, device) * self.grid.cell_area
        return total * self._copies(device) / math.prod(self.lattice.extent)

    def _check_noise(self, noise: Tensor) -> None:
        if not isinstance(noise, Tensor) or noise.ndim == 0 or noise.shape[-1] != self.size:
            got = tuple(noise.shape) if isinstance(noise, Tensor) else type(noise).__name__
            raise ValueError(f"The noise of a draw must be a tensor of shape (..., {self.size}), got {got}.")

    def _white(self, noise: Tensor, part: int, like: Tensor) -> Tensor:
        """The noise as complex amplitudes: part 0 is on the lattice, and part 1 on the nodes."""
        numbers = noise.split([2 * math.prod(shape) for shape in self._shapes], -1)[part]
        pairs = numbers.to(like).unflatten(-1, (*self._shapes[part], 2))
        if pairs.stride(-1) != 1 or pairs.storage_offset() % 2 or any(s % 2 for s in pairs.stride()[:-1]):
            pairs = pairs.clone(memory_format=torch.contiguous_format)
        return torch.view_as_complex(pairs)

    def _coarse(self, axis: int, device: torch.device) -> tuple[Tensor, Tensor]:
        """Chebyshev points along an axis, and the matrix that interpolates from them to the grid."""
        half, place = self.grid.extent[axis] / 2, self.grid.coordinates(device)[axis].flatten()
        count = math.ceil(3 * math.pi * _REACH * self.cutoff * half) + 12  # Good to 1e-12.
        if count >= len(place):
            return place, torch.eye(len(place), dtype=place.dtype, device=device)
        order = torch.arange(count, dtype=torch.float64, device=device)
        nodes, wanted = (
            (order + 0.5) * (math.pi / count),
            ((place - self.grid.offset[axis]) / half).clamp(-1, 1).acos(),
        )
        series = (wanted.unsqueeze(1) * order).cos() * ((1 + order.sign()) / count)
        return self.grid.offset[axis] + half * nodes.cos(), series @ (order.unsqueeze(1) * nodes).cos()

    def _gain(self, rms: Tensor, shift: Shift | None) -> Tensor:
        """The factor on each wave of the lattice."""
        gain = rms / self._copies(rms.device)
        if shift is not None or any(self.grid.offset):
            for axis, frequency in enumerate(self.frequencies(rms.device)):
                moved = self.grid.offset[axis] + (0.0 if shift is None else shift[axis].unsqueeze(-1))
                gain = gain * phasor(moved * frequency, rms.dtype).unsqueeze(-1 - axis)
        return gain

    def _from_nodes(self, nodes: _NodeWaves, noise: Tensor, y: Tensor, x: Tensor) -> Tensor:
        rms, fy, fx = nodes
        waves = self._white(noise, 1, rms) * rms
        # The product of waves 1 + a and 1 + b is a (1 + b) + b + 1. The last term is the piston.
        a, b = _waves_less_one(y, fy, rms.dtype), _waves_less_one(x, fx, rms.dtype).mT
        field = (a @ (waves @ (1 + b)) + waves.sum(-2, keepdim=True) @ b).real
        return field + waves.real.sum((-2, -1), keepdim=True) if self.piston else field


def _power_outside(psd: PSD, limit_y: float, limit_x: float, device: torch.device) -> Tensor:
    """The integral (..., 1, 1) of a PSD outside the rectangle `|fy| < limit_y`, `|fx| < limit_x`."""
    nodes, weights = gauss_nodes(16, device)
    outward, across = 1 / nodes.unsqueeze(1), 2 * nodes - 1
    area = 4 * limit_y * limit_x * outward**3 * weights.unsqueeze(1) * weights
    wedges = psd(limit_y * outward, limit_x * outward * across) + psd(
        limit_y * outward * across, limit_x * outward
    )
    return (wedges * area).sum((-2, -1), keepdim=True)
