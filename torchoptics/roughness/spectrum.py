"""What every power spectral density provides, and the quadrature over it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.component import Component, PartOf
from ..core.quadrature import gauss_nodes
from ..core.quantity import Value
from ..core.values import Values
from ..functional.numeric import on_device, soft_step
from ..limits import check_array
from .arrays import Coordinates, length
from .hankel import radial_halo

NODES = 10  # Gauss nodes in a panel. An even number, so that neighbours can be paired.
FINE_PANELS = 640  # Panels narrow enough for an oscillating integrand.


def half_rings(frequency: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """`fy` and `fx` (..., N, steps) at the radii (..., N, 1), evenly over half a turn from +x."""
    azimuth = torch.arange(steps, dtype=torch.float64, device=frequency.device) * (math.pi / steps)
    return frequency * azimuth.sin(), frequency * azimuth.cos()


class PolarTable(NamedTuple):
    """A quadrature of a PSD in polar coordinates.

    Attributes:
        frequency: The radii (..., N, 1).
        variance: What each node holds (..., N, A), at A even steps of azimuth over half a turn from +x.
            A is 1 for an isotropic surface.
    """

    frequency: Tensor
    variance: Tensor

    def waves(self) -> tuple[Tensor, Tensor, Tensor]:
        """`fy`, `fx` and the variance, with the azimuth resolved."""
        variance = self.variance
        if variance.shape[-1] == 1:
            variance = variance.expand(*variance.shape[:-1], 32) / 32
        return *half_rings(self.frequency, variance.shape[-1]), variance

    def slope_moments(self) -> tuple[Tensor, Tensor, Tensor]:
        """The means of `(∂y h)²`, `(∂x h)²` and `∂y h ∂x h`."""
        fy, fx, variance = self.waves()
        yy, xx, yx = (4 * math.pi**2 * (variance * f).sum((-2, -1)) for f in (fy * fy, fx * fx, fy * fx))
        return yy, xx, yx

    def unresolved(self, dy: float, dx: float, reach: float = math.inf) -> tuple[float, float]:
        """The share of the variance too fine for a sampling, and the refinement that would leave 1 %.

        Both are the worst of a batch. Frequencies above `reach` do not count as too fine.
        """
        fy, fx, variance = self.waves()
        need = 2 * torch.maximum(fy.abs() * dy, fx.abs() * dx) * (self.frequency <= reach)
        need, variance = (t.flatten(-2) for t in torch.broadcast_tensors(need, variance))
        share = variance / variance.sum(-1, keepdim=True).clamp(min=1e-300)
        lost = float((share * (need > 1)).sum(-1).max())
        if lost <= 0.01:
            return lost, 1.0
        need, order = need.sort(-1, descending=True)
        return lost, float((need * (share.gather(-1, order).cumsum(-1) > 0.005)).max())


class PSD(Component):
    """The two-dimensional power spectral density of a height, in m⁴, with `σ² = ∬ PSD d²f`.

    Frequencies are in cycles per metre. This is the base of the spectra, for `isinstance` and annotations.

    >>> from torchoptics.roughness import GaussianPSD
    >>> isinstance(GaussianPSD(rms=2e-9, correlation_length=1e-3), PSD)
    True
    """

    def density(self, fy: Value, fx: Value, **overrides: Any) -> Tensor:
        """The PSD in float64 at frequencies that broadcast. A batch of parameters adds leading dimensions."""
        points = Coordinates(fy, fx, "fy and fx")
        points.dtype = torch.float64  # A mirror's PSD can be below the range of float32.
        v = self.resolve(overrides, points.like)
        v.batch_shape()
        return points.restore(self.density_at(v, *points.on(v.device)))

    def variance(self, **overrides: Any) -> Tensor:
        """The mean squared height `σ²` in m², in float64."""
        v = self.resolve(overrides)
        return self.mean_square(v).expand(v.batch_shape()).clone()

    def density_at(self, v: Values, fy: Tensor, fx: Tensor, cell: Tensor | float | None = None) -> Tensor:
        """The PSD at (..., H, W), with its hard edges anti-aliased over `cell`."""
        raise NotImplementedError

    def scales(self, v: Values) -> tuple[float, float]:
        """Nominal frequencies below which the PSD is flat or zero, and above which it is negligible."""
        raise NotImplementedError

    def halo(self, v: Values, gain: Tensor, fy: Tensor, fx: Tensor) -> Tensor:
        """The transform of `exp(−gain (σ² − C(r)))` at (..., H, W), without its spike at zero."""
        raise NotImplementedError

    def _azimuths(self, v: Values) -> int:
        """The steps over half a turn that resolve the PSD."""
        raise NotImplementedError

    def mean_square(self, v: Values) -> Tensor:
        return self.polar_table(v).variance.sum((-2, -1))

    def _edges(self, v: Values, step: float | None, reach: float, per_octave: int) -> np.ndarray:
        """Borders of panels, on fixed ladders so that a small change in a parameter does not move them."""
        low, top = self.scales(v)
        if not math.isfinite(low + top):
            raise ValueError(f"The values of {type(self).__name__} cannot be read. Build it on the CPU.")
        end = math.ceil(math.log2(min(2 * top, reach)))
        start = min(math.floor(math.log2(low)) - 2, end - 1)
        edges = [np.zeros(1), 2 ** (np.arange(start * per_octave, end * per_octave + 1) / per_octave)]
        if step is not None:
            edges.append(np.arange(min(FINE_PANELS + 1, math.ceil(2**end / step))) * step)
        return np.unique(np.concatenate(edges))

    def polar_table(
        self, v: Values, step: float | None = None, reach: float = math.inf, order: int = 0
    ) -> PolarTable:
        """A quadrature up to at least `reach`, for azimuthal harmonics up to `2 order`.

        Up to `FINE_PANELS * step`, no panel is wider than `step`.
        """
        frequency, width = panels(on_device(self._edges(v, step, reach, 8), v.device))
        steps = self._azimuths(v) + 2 * order
        shape = (*v.batch_shape(), len(frequency), steps)
        check_array("The polar table of the PSD", shape, "Use a smaller batch or stretch, or fewer modes", 64)
        density = self.density_at(v, *half_rings(frequency, steps), width)
        return PolarTable(frequency, density * (frequency * width * (2 * math.pi / steps)))


def panels(edges: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss nodes and weights (..., N, 1) between the `edges` (..., E)."""
    nodes, weights = gauss_nodes(NODES, edges.device)
    start, width = edges.narrow(-1, 0, edges.shape[-1] - 1).unsqueeze(-1), edges.diff().unsqueeze(-1)
    return (start + width * nodes).flatten(-2).unsqueeze(-1), (width * weights).flatten(-2).unsqueeze(-1)


class IsotropicPSD(PSD):
    """A PSD that is a smooth profile of `|f|` between two limits."""

    def _profile(self, v: Values, frequency: Tensor) -> Tensor:
        """The PSD at (..., H, W), continued finitely past its limits."""
        raise NotImplementedError

    def _limits(self, v: Values) -> tuple[Tensor, Tensor] | None:
        """The lowest and highest frequency, each (..., 1, 1)."""
        return None

    def density_at(self, v: Values, fy: Tensor, fx: Tensor, cell: Tensor | float | None = None) -> Tensor:
        frequency = length(fy, fx)
        profile, limits = self._profile(v, frequency), self._limits(v)
        if limits is None:
            return profile
        if cell is None:
            return profile * ((frequency >= limits[0]) & (frequency <= limits[1]))
        above_low, above_high = (
            soft_step((frequency - edge) / (edge / 2).clamp(min=1e-40).clamp(max=cell)) for edge in limits
        )
        return profile * (above_low - above_high).clamp(min=0)

    def polar_table(
        self, v: Values, step: float | None = None, reach: float = math.inf, order: int = 0
    ) -> PolarTable:
        edges = on_device(self._edges(v, step, reach, 2), v.device)
        if (limits := self._limits(v)) is not None:  # The limits are borders, so the sum is exact in them.
            low, high = (edge.squeeze(-1) for edge in limits)
            edges = torch.where(edges <= low, low, torch.where(edges >= high, high, edges))
        frequency, width = panels(edges)
        return PolarTable(frequency, 2 * math.pi * frequency * width * self._profile(v, frequency))

    def halo(self, v: Values, gain: Tensor, fy: Tensor, fx: Tensor) -> Tensor:
        variance = self.mean_square(v).unsqueeze(-1).unsqueeze(-1)

        def radial(frequency: Tensor, cell: Tensor) -> Tensor:
            return self.density_at(v, frequency, frequency.new_zeros(()), cell)

        single = torch.exp(-gain * variance) * gain * self.density_at(v, fy, fx)
        return single + radial_halo(radial, variance, self.scales(v), gain, length(fy, fx))


class Arguments(Component):
    """A function's arguments, a part and `name=(value, quantity)` pairs, checked as a layer's would be."""

    def __init__(self, name: str, part: Any, make: Callable[[Any], Component], **values: Any) -> None:
        super().__init__()
        self.declare_part(name, part, make)
        self.declared.anchor = part.declared.anchor
        for key, (value, quantity) in values.items():
            self.declare(key, value, quantity)


def open_psd(psd: PSD, like: Tensor | None = None, **values: Any) -> tuple[Values, Values]:
    """The values of a function's arguments, and those of its PSD."""
    v = Arguments("psd", psd, as_psd, **values).resolve(like=like)
    v.batch_shape()
    return v, v.part("psd")


def as_psd(value: Any) -> PSD:
    """Read the `psd` argument."""
    if not isinstance(value, PSD):
        raise TypeError(
            f"psd must be a PSD, like GaussianPSD(rms=5e-9, correlation_length=1e-3), got {value!r}."
        )
    return value


optional_psd = PartOf("psd", PSD)
