"""A random refractive index with any covariance."""

import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from ..core import modes
from ..core.quantity import Quantity, Value, choice, count
from ..core.random_field import RandomField
from ..core.values import Values
from ..functional.numeric import centred, safe_sqrt, sinc
from ..limits import check_array
from .ensemble import RandomMedium
from .media import Paths, Problems, Slab

Correlation = Callable[[Tensor, Tensor, Tensor], Tensor]


def _gaussian(dz: Tensor, dy: Tensor, dx: Tensor) -> Tensor:
    return torch.exp(-(dz * dz + dy * dy + dx * dx) / 2)


def _exponential(dz: Tensor, dy: Tensor, dx: Tensor) -> Tensor:
    return torch.exp(-safe_sqrt(dz * dz + dy * dy + dx * dx))


_CORRELATIONS: dict[str, Correlation] = {"gaussian": _gaussian, "exponential": _exponential}


class RandomVolume(RandomMedium):
    """An index contrast that is Gaussian and stationary, with a given covariance or as white noise.

    Two cells `r` apart have the covariance `rms² · correlation(r/l)`.

    Args:
        rms: Of the contrast in one cell.
        correlation_length: `l` in metres. None makes the cells independent, so that the effect of this white
            noise depends on their size.
        slices: Cells along the axis.
        correlation: "gaussian" for `exp(−r²/2l²)`, "exponential" for `exp(−r/l)`, or a function of tensors
            `(dz, dy, dx)` in units of `l`, which is 1 at zero and even in each.

    >>> from torchoptics import Grid
    >>> from torchoptics.turbulence import SplitStep
    >>> cells = SplitStep(Grid(64, 1e-6), 5e-7, 1e-5, RandomVolume(rms=0.01))
    >>> round(float(cells.volume(cells.sample()).std()), 3)
    0.01
    """

    def __init__(
        self,
        rms: Value,
        correlation_length: Value | None = None,
        *,
        slices: int = 10,
        correlation: Literal["gaussian", "exponential"] | Correlation = "gaussian",
    ) -> None:
        super().__init__()
        self.slices = count("slices", slices)
        self.declare("rms", rms, Quantity(at_least=0, at_most=1, typical=1e-6))
        self.declare("correlation_length", correlation_length, Quantity("m", above=0, optional=True))
        self.correlation = (
            correlation if callable(correlation) else choice("correlation", correlation, _CORRELATIONS)
        )

    def _plan(self, v: Values, slab: Slab) -> RandomField:
        return RandomField(slab.lattice if "correlation_length" in v else slab.grid, padding=1, split=False)

    def noise_shape(self, v: Values, slab: Slab) -> tuple[int, int]:
        return self.slices * (2 if "correlation_length" in v else 1), self._plan(v, slab).size

    def gains(self, v: Values, slab: Slab) -> Tensor:
        gain = (v.plane("rms") * slab.distance / self.slices).unsqueeze(-1)
        return gain * gain.new_ones((self.slices, 1, 1))

    def _correlation(self, dz: Tensor, dy: Tensor, dx: Tensor) -> Tensor:
        function = self.correlation if callable(self.correlation) else _CORRELATIONS[self.correlation]
        return function(*torch.broadcast_tensors(dz, dy, dx))

    def _correlated(self, v: Values, slab: Slab, lags: Tensor, dy: Tensor, dx: Tensor) -> Tensor:
        length = v.plane("correlation_length").unsqueeze(-1)
        dz = lags.view(-1, 1, 1) * slab.distance.unsqueeze(-1) / self.slices
        return self._correlation(dz / length, dy.unsqueeze(-3) / length, dx.unsqueeze(-3) / length)

    def _covariance(self, v: Values, slab: Slab, dy: Tensor, dx: Tensor) -> Tensor:
        if "correlation_length" not in v:
            return (sinc(dy / slab.grid.spacing[0]) * sinc(dx / slab.grid.spacing[1])).unsqueeze(-3)
        lags = torch.arange(self.slices, dtype=torch.float64, device=v.device)
        return self._correlated(v, slab, lags, dy, dx)

    def problems(self, v: Values, slab: Slab, paths: Paths | None) -> Problems:
        if "correlation_length" in v and not modes.faking():
            yield from self._unresolved(float(v.nominal("correlation_length").min()), slab)
        yield from super().problems(v, slab, paths)

    def _unresolved(self, length: float, slab: Slab) -> Problems:
        """Cells are point samples, so those larger than the eddies stand for too much of the medium."""
        lags = torch.arange(2 * self.slices + 1, dtype=torch.float64, device="cpu") / 2
        zero, (dy, dx) = 0 * lags, (lags * step / length for step in slab.grid.spacing)
        column = self._correlation(lags * slab.length / self.slices / length, zero, zero)
        if (excess := float(torch.trapezoid(column[::2]) / torch.trapezoid(column, dx=0.5))) > 1.04:
            yield (
                "slices",
                f"slices of {slab.length / self.slices:.3g} m scatter at least {excess - 1:.0%} too much for "
                f"correlation_length={length:g} m. Use {math.ceil(slab.length / length)} slices or more.",
            )
        if min(self._correlation(zero, dy, zero)[2], self._correlation(zero, zero, dx)[2]) < 0.3:
            yield (
                "spacing",
                f"samples {max(slab.grid.spacing):g} m apart do not resolve correlation_length={length:g} m. "
                f"Use a spacing of {length:.3g} m or less.",
            )

    def _density(self, v: Values, slab: Slab) -> Tensor:
        """The PSD across the axis of each wave along it, from the covariance on a periodic box."""
        depth, lattice = 2 * self.slices, slab.lattice
        check_array("The volume's covariance", (depth, *lattice.shape), "Use fewer slices or a smaller grid")
        lags = torch.fft.ifftshift(centred(depth, v.device))
        covariance = self._correlated(v, slab, lags, *slab.separations())
        power = torch.fft.rfftn(covariance, dim=(-3, -2, -1)).real
        lost = modes.read(power.clamp(max=0).sum((-3, -2, -1)) / -power.sum((-3, -2, -1)))
        if lost is not None and lost.max() > 0.02:
            room = min(slab.length, min(lattice.extent) / 2)
            self.warn(
                "correlation",
                f"the covariance is off by up to {lost.max():.0%}, as it does not die out within the volume. "
                f"Use a larger volume, or a correlation_length below {room / 3:.3g} m.",
            )
        # The floor hides round-off, whose square root would have a wild gradient.
        floor = 1e-12 * power.mean((-3, -2, -1), keepdim=True)
        return (power.clamp(min=0) + floor) * slab.grid.cell_area / depth

    def paths(self, v: Values, slab: Slab, noise: Tensor | None) -> Paths:
        plan, white = self._plan(v, slab), torch.as_tensor(noise)
        if "correlation_length" not in v:
            flat = plan.spectrum(lambda fy, fx: torch.full_like(fy, slab.grid.cell_area), v.device, v.dtype)
            volume = plan.field(flat, white)
        else:
            density = self._density(v, slab)
            waves = plan.field(plan.spectrum(lambda fy, fx: density, v.device, v.dtype), white)
            waves = waves.narrow(-2, 0, slab.grid.shape[0]).narrow(-1, 0, slab.grid.shape[1])
            along = torch.fft.fft(waves, dim=-3).narrow(-3, 0, self.slices)
            volume = along.real - along.imag  # Hartley's transform: real, and stationary for even spectra.
        return (volume * self.gains(v, slab).to(v.dtype)).unbind(-3).__getitem__
