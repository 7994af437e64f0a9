"""Power spectral densities from measurements."""

import math
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ..core import modes
from ..core.grid import Grid, as_grid
from ..core.inputs import as_real
from ..core.quantity import LENGTH, Quantity, Value, choice, number
from ..core.values import Values
from ..functional.imaging import wrapped
from ..functional.numeric import on_device
from ..functional.padding import fast_length
from ..limits import check_array
from .arrays import bilinear, take
from .hankel import beyond_first_order
from .spectrum import PSD, IsotropicPSD, half_rings

_UNEVEN = math.log(1.2)


class TabulatedPSD(IsotropicPSD):
    """An isotropic two-dimensional PSD given as a table, and zero outside it.

    It is interpolated as a power law, or linearly next to a zero frequency or value.

    Args:
        frequencies: K increasing radial frequencies, in cycles per metre.
        values: The PSD (..., K) in m⁴. The one-dimensional PSD of a profile, in m³, will not do.

    >>> round(float(TabulatedPSD([10.0, 1000.0], [1e-20, 1e-24]).density(0.0, 100.0)) / 1e-22, 6)
    1.0
    """

    def __init__(self, frequencies: Value, values: Value) -> None:
        super().__init__()
        given = frequencies.tolist() if isinstance(frequencies, Tensor) else frequencies
        self._knots = knots = np.array(given, dtype=np.float64)
        ordered = knots.ndim == 1 and len(knots) > 1 and knots[0] >= 0 and (np.diff(knots) > 0).all()
        if not (ordered and np.isfinite(knots).all()):
            raise ValueError(f"frequencies must be two or more increasing numbers from 0 up, got {knots}.")
        self.declare("values", values, Quantity("m⁴", at_least=0, axes=1, length=len(knots), typical=1e-24))

    @property
    def frequencies(self) -> Tensor:
        """The frequencies of the table."""
        return torch.tensor(self._knots)

    def _profile(self, v: Values, frequency: Tensor) -> Tensor:
        knots = on_device(self._knots, v.device)
        frequency = frequency.clamp(self._knots[0], self._knots[-1])
        index = (torch.bucketize(frequency.detach().contiguous(), knots) - 1).clamp(0, len(knots) - 2)
        start, end, first, last = (take(table, index + i) for table in (knots, v["values"]) for i in (0, 1))
        line = first + (last - first) * (frequency - start) / (end - start)
        positive = (start > 0) & (first > 0) & (last > 0)
        frequency, start, first, last = (
            torch.where(positive, t, 1.0) for t in (frequency, start, first, last)
        )
        share = (frequency / start).log() / torch.where(positive, end / start, 2.0).log()
        return torch.where(positive, first * torch.exp(share * (last.log() - first.log())), line)

    def _limits(self, v: Values) -> tuple[Tensor, Tensor]:
        return on_device([[self._knots[0]]], v.device), on_device([[self._knots[-1]]], v.device)

    def scales(self, v: Values) -> tuple[float, float]:
        return float(self._knots[self._knots > 0][0]), float(self._knots[-1])

    def _edges(self, v: Values, step: float | None, reach: float, per_octave: int) -> np.ndarray:
        edges = super()._edges(v, step, reach, per_octave)
        return np.union1d(edges, self._knots[self._knots < edges[-1]])


def _taper(grid: Grid, window: str | None, radius: float | None, device: torch.device) -> Tensor:
    y, x = grid.coordinates(device)
    if radius is not None:
        rho = torch.hypot(y, x) / number("radius", radius, LENGTH)
        return (rho <= 1) * (torch.cos(math.pi / 2 * rho) ** 2 if window else torch.ones_like(rho))
    if window is None:
        return torch.ones_like(y * x)
    rows, columns = (
        torch.sin(math.pi * (c - c.min() + d / 2) / w) ** 2
        for c, d, w in zip((y, x), grid.spacing, grid.extent, strict=True)
    )
    return rows * columns


def _level(height: Tensor, weight: Tensor, terms: int) -> Tensor:
    """`height` less the weighted fit of the first `terms` of 1, y, x, y², yx and x²."""
    y, x = (torch.linspace(-1, 1, n, dtype=torch.float64, device=height.device) for n in height.shape[-2:])
    y = y.unsqueeze(1)
    basis = torch.stack(torch.broadcast_tensors(y**0, y, x, y * y, y * x, x * x)[:terms], -1).flatten(0, 1)
    weighted = basis.T * weight.flatten(-2).unsqueeze(-2)
    fit = torch.linalg.pinv(weighted @ basis, hermitian=True) @ (weighted @ height.flatten(-2).unsqueeze(-1))
    return height - (basis @ fit).reshape(height.shape)


class MeasuredPSD(PSD):
    """The periodogram of a height map, which keeps any lay. It is interpolated bilinearly.

    It is `|F{w h}|² dy dx / Σ w²` in m⁴, for the window `w`. A warning tells if its integral is over a fifth
    from the variance of the levelled map.

    Args:
        height: Heights (..., H, W) in metres, NaN where missing. Several maps give their mean PSD.
        grid: Their sampling.
        window: "hann" tapers the map, so that its edges do not leak into high frequencies. None does not.
        remove: The form that is fitted and taken away: "piston", "tilt", "quadratic" or None.
        radius: For a round part: the radius about the axis, in metres, at which the window ends.

    Attributes:
        values: The PSD in m⁴, with zero frequency in the middle. Its sides are odd, so that it is even.

    >>> grid = Grid(64, 1e-4)
    >>> ripple = 2e-9 * torch.sin(2 * math.pi * grid.coordinates()[1] / 8e-4).expand(64, 64)
    >>> psd = MeasuredPSD(ripple, grid)
    >>> round(float(psd.variance()) / 1e-18, 1), round(float(psd.captured_variance()), 1)
    (2.0, 1.0)
    """

    _captured = math.nan  # Release 0.1 did not record it.

    def __init__(
        self,
        height: Tensor,
        grid: Grid,
        *,
        window: Literal["hann"] | None = "hann",
        remove: Literal["piston", "tilt", "quadratic"] | None = "tilt",
        radius: float | None = None,
    ) -> None:
        super().__init__()
        self.grid = as_grid(grid)
        height = torch.tensor(height.copy()) if isinstance(height, np.ndarray) else height
        height = as_real(height, grid.shape, "height").detach().double()
        forms: dict[Any, int] = {None: 0, "piston": 1, "tilt": 3, "quadratic": 6}
        terms, known = forms[choice("remove", remove, forms)], height.isfinite()
        weight = _taper(grid, choice("window", window, ("hann", None)), radius, height.device) * known
        fewest = int((weight > 0).sum((-2, -1)).min()) if height.numel() else 0
        if fewest < 16 or min(grid.shape) < 2:
            raise ValueError(
                f"A height map of shape {grid.shape} has {fewest} usable samples, but needs at least 16 in "
                "two or more rows and columns. Check its NaNs, the grid's spacing and the radius."
            )
        height = torch.where(known, height, 0.0)
        whole = _taper(grid, None, radius, height.device) * known
        form = _level(height, whole, terms) if terms else height
        variance = float(((form**2 * whole).sum((-2, -1)) / whole.sum((-2, -1))).mean())
        flat = variance <= 1e-24 * float((height**2).mean())
        if terms:
            height = _level(height, weight**2, terms)
        power = torch.fft.fft2(height * weight).abs() ** 2 / (weight**2).sum((-2, -1), keepdim=True)
        table = torch.fft.fftshift(power.reshape(-1, *grid.shape).mean(0)) * grid.cell_area
        for axis, samples in enumerate(grid.shape):
            if samples % 2 == 0:  # The Nyquist frequency is shared between its two signs.
                half = table.narrow(axis, 0, 1) / 2
                table = torch.cat([half, table.narrow(axis, 1, samples - 1), half], axis)
        self.declare("values", table, Quantity("m⁴", at_least=0, axes=2))
        self._captured = share = 1.0 if flat else float(self.variance()) / variance
        if abs(math.log(max(share, 1e-300))) > _UNEVEN:
            self.warn(
                "window",
                f"window={window!r} {'drops' if share < 1 else 'adds'} {abs(share - 1):.0%} of the map's "
                f"variance: the PSD has an RMS of {math.sqrt(share * variance):.3g} m, and the levelled map "
                f"{math.sqrt(variance):.3g} m. The window weights the middle, and this map is not alike "
                "everywhere. Use window=None to keep all of it, remove more form, or crop the map.",
            )

    def captured_variance(self) -> Tensor:
        """The PSD's variance when it was made, as a share of the levelled maps' own, in float64."""
        return torch.tensor(self._captured, dtype=torch.float64)

    def radial(self) -> TabulatedPSD:
        """The average over azimuth, at a quarter of the periodogram's frequency step."""
        v = self.resolve()
        (step, top), steps = self.scales(v), self._azimuths(v)
        frequency = np.arange(math.ceil(4 * top / step) + 1) * (step / 4)
        pieces = on_device(frequency, v.device).unsqueeze(1).split(256)
        means = [self.density_at(v, *half_rings(f, steps)).mean(-1) for f in pieces]
        return TabulatedPSD(frequency, torch.cat(means, -1))

    def _look_up(self, table: Tensor, fy: Tensor, fx: Tensor) -> Tensor:
        (height, width), (rows, columns) = self.grid.extent, table.shape[-2:]
        return bilinear(table, fy * height + rows // 2, fx * width + columns // 2)

    def density_at(self, v: Values, fy: Tensor, fx: Tensor, cell: Tensor | float | None = None) -> Tensor:
        return self._look_up(v["values"], fy, fx)

    def scales(self, v: Values) -> tuple[float, float]:
        corner = ((n // 2 + 1) / width for n, width in zip(self.grid.shape, self.grid.extent, strict=True))
        return 1 / max(self.grid.extent), math.hypot(*corner)

    def _azimuths(self, v: Values) -> int:
        return 2 * max(self.grid.shape) + 1

    def _edges(self, v: Values, step: float | None, reach: float, per_octave: int) -> np.ndarray:
        edges, (low, top) = super()._edges(v, step, reach, per_octave), self.scales(v)
        edges = np.union1d(edges, np.arange(0, min(top, edges[-1]), 6 * low))
        return np.unique(edges.clip(max=top))

    def mean_square(self, v: Values) -> Tensor:
        return v["values"].sum((-2, -1)) / math.prod(self.grid.extent)

    def halo(self, v: Values, gain: Tensor, fy: Tensor, fx: Tensor) -> Tensor:
        table, area = v["values"], math.prod(self.grid.extent)
        size = self._halo_shape(v, gain)
        batch = torch.broadcast_shapes(gain.shape[:-2], table.shape[:-2])
        check_array("The halo of a measured PSD", (*batch, *size), "Use its radial() average", 64)
        padded = wrapped(table, size)
        covariance = torch.fft.fft2(padded).real / area
        depth = gain * self.mean_square(v).unsqueeze(-1).unsqueeze(-1)
        higher = torch.fft.ifft2(beyond_first_order(gain * covariance, depth)).real * area
        halo = higher.clamp(min=0) + torch.exp(-depth) * gain * padded
        return self._look_up(torch.fft.fftshift(halo, (-2, -1)), fy, fx)

    def _halo_shape(self, v: Values, gain: Tensor) -> list[int]:
        """A table with room for three scatterings, and for seven widths of a rough surface's halo."""
        host, known = v.on_host(), modes.read(gain, wait=True)
        spreads = [0.0, 0.0]
        if host is not None and known is not None:
            moments = self.polar_table(host).slope_moments()[:2]
            spreads = [math.sqrt(known.max() * float(m.max())) / (2 * math.pi) for m in moments]
        sides = zip(self.grid.shape, spreads, self.grid.extent, strict=True)
        return [fast_length(3 * n + 3 + math.ceil(14 * spread * width)) for n, spread, width in sides]
