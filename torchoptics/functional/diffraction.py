"""Free-space propagation by plane waves."""

import math
import operator
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from . import tracing
from .band_limit import BandLimit, band_limit, roomy_area, tapered_samples
from .carrier import with_carrier
from .filter import BY_COLUMNS, PIECE_BYTES, Filter
from .numeric import as_float64, both, phasor, safe_sqrt
from .padding import BOUNDARIES, Boundary, Shape, fast_length


def defocus_path(
    distance: float | Tensor,
    sine_squared: Tensor,
    medium_index: float | Tensor = 1.0,
    *,
    paraxial: bool = False,
    carrier: bool = True,
) -> Tensor:
    """The optical path `z √(n² − s²)` of a plane wave between two planes `z` apart. Evanescent waves get 0.

    Args:
        distance: `z`, in metres.
        sine_squared: `s² = (n sin θ)²`. That is `(NA ρ)²` in a pupil, and `(λ f)²` at a spatial frequency.
        medium_index: The refractive index `n`.
        paraxial: Whether to use the parabola `z (n − s²/2n)`.
        carrier: Whether to keep the path `n z` of the axial wave. Without it no digits are lost at any `z`.

    >>> round(float(defocus_path(1.0, torch.tensor(0.36))), 6)
    0.8
    """
    if paraxial:
        return distance * ((medium_index if carrier else 0) - sine_squared / (2 * medium_index))
    axial = safe_sqrt(medium_index**2 - sine_squared)
    if carrier:
        return distance * axial
    return distance * (-sine_squared.clamp(max=medium_index**2) / (medium_index + axial))


def transfer_function(
    fy: Tensor,
    fx: Tensor,
    wavelength: float | Tensor,
    distance: float | Tensor,
    *,
    paraxial: bool = False,
    evanescent: Literal["drop", "decay"] = "drop",
    carrier: bool = True,
    dtype: torch.dtype = torch.float32,
) -> Tensor:
    """The transfer function of free space, `H = exp(2πi z √(1/λ² − fy² − fx²))`.

    Args:
        fy: Spatial frequencies in cycles per metre, such as those of `Grid.frequencies()`.
        fx: Likewise. All tensors broadcast against each other, and should be float64.
        wavelength: `λ` in the medium, in metres.
        distance: `z`, in metres.
        paraxial: Whether to use Fresnel's form, `exp(ikz − iπλz f²)`.
        evanescent: "drop" removes evanescent waves; "decay" damps them, in either direction.
        carrier: Whether to keep the factor `exp(ikz)` that all waves share.
        dtype: The type of the result's real and imaginary parts.

    >>> zero = torch.zeros(1, dtype=torch.float64)
    >>> torch.allclose(transfer_function(zero, zero, 500e-9, 125e-9), torch.tensor(1j))
    True
    """
    waves = plane_waves(fy, fx, wavelength, dtype, paraxial, evanescent)
    cycles = distance * (waves.lag + 1 / wavelength if carrier else waves.lag)
    return phasor(cycles, dtype, waves.amplitude(distance))


class Waves(NamedTuple):
    """All that the transfer function needs but the distance, for planes of frequencies (..., H, W).

    Attributes:
        wavelength: In the medium.
        lag: `√(1/λ² − f²) − 1/λ`, the cycles per metre beyond those of the axial wave.
        travelling: 1, or 0 for an evanescent wave.
        fading: The rate at which evanescent waves decay, in nepers per metre; None to drop them.
    """

    wavelength: Any
    lag: Tensor
    travelling: Tensor
    fading: Tensor | None

    def amplitude(self, distance: float | Tensor, limit: Tensor | None = None) -> Tensor:
        """What is left of each wave. Evanescent waves travel nowhere, so a band `limit` spares them."""
        if self.fading is None:
            return self.travelling if limit is None else self.travelling * limit
        left = torch.exp(-(distance * self.fading).abs()).to(self.travelling.dtype)
        return left if limit is None else torch.where(self.travelling > 0, limit, left)

    def limited(self, distance: Tensor, limit: BandLimit | None) -> Tensor:
        """The transfer function within a band limit, with the carrier's value but not its derivatives."""
        cycles = torch.addcmul((distance / self.wavelength).detach().frac(), distance, self.lag)
        weight = None if limit is None else limit.weight(distance)
        return phasor(cycles, self.travelling.dtype, self.amplitude(distance, weight))


def plane_waves(
    fy: Tensor, fx: Tensor, wavelength: float | Tensor, dtype: torch.dtype, paraxial: bool, evanescent: str
) -> Waves:
    if evanescent not in ("drop", "decay"):
        raise ValueError(f"evanescent must be one of 'drop', 'decay', got {evanescent!r}.")
    sine_squared = (wavelength * fy) ** 2 + (wavelength * fx) ** 2
    lag = defocus_path(1 / wavelength, sine_squared, paraxial=paraxial, carrier=False)
    if paraxial:
        return Waves(wavelength, lag, torch.ones_like(lag, dtype=dtype), None)
    fading = 2 * math.pi / wavelength * safe_sqrt(sine_squared - 1) if evanescent == "decay" else None
    return Waves(wavelength, lag, (sine_squared < 1).to(dtype), fading)


def mirrored_period(samples: int) -> int:
    """The length after which a window and its mirror images repeat."""
    return 1 if samples == 1 else 2 * samples


class Quadrant(NamedTuple):
    """The waves of non-negative frequencies on a padded `size`. The kernel is even, so they are enough."""

    waves: Waves
    limit: BandLimit | None
    size: Shape
    boundary: str

    def filter(self, distance: Tensor) -> Filter:
        """The band-limited filter. It holds the carrier's value, but not its derivatives."""
        kernel = self.waves.limited(distance, self.limit)
        if kernel.is_cpu and math.prod(self.size) * kernel.element_size() > BY_COLUMNS * PIECE_BYTES:
            return Filter(_unfold(kernel.mT.contiguous(), self.size[::-1]).mT, self.size, self.boundary)
        return Filter(_unfold(kernel, self.size), self.size, self.boundary)


def quadrant(
    size: Shape,
    spacing: Sequence[float],
    wavelength: Tensor,
    dtype: torch.dtype,
    boundary: str = "zero",
    paraxial: bool = False,
    evanescent: str = "drop",
) -> Quadrant:
    axes = list(zip(size, spacing, strict=True))
    fy, fx = (
        torch.arange(n // 2 + 1, dtype=torch.float64, device=wavelength.device) / (n * d) for n, d in axes
    )
    windows = [None if boundary in ("periodic", "reflect") or n == 1 else (0.0, n * d / 2) for n, d in axes]
    waves = plane_waves(fy.unsqueeze(1), fx, wavelength, dtype, paraxial, evanescent)
    limit = band_limit((fy.unsqueeze(1), fx), windows, wavelength, paraxial, dtype)
    return Quadrant(waves, limit, size, boundary)


def plan_angular_spectrum(
    size: Shape,
    spacing: Sequence[float],
    wavelength: Tensor,
    distance: Tensor,
    dtype: torch.dtype,
    *,
    boundary: str = "zero",
    paraxial: bool = False,
    evanescent: Literal["drop", "decay"] = "drop",
) -> Filter:
    """The band-limited filter on a padded `size`. It holds the carrier's value, but not its derivatives."""
    return quadrant(size, spacing, wavelength, dtype, boundary, paraxial, evanescent).filter(distance)


def _unfold(kernel: Tensor, size: Sequence[int]) -> Tensor:
    """Extend a kernel that is even in both frequencies from the non-negative ones to all, in FFT order."""
    for dim in (-1, -2):
        kernel = torch.cat([kernel, kernel.narrow(dim, 1, (size[dim] - 1) // 2).flip(dim)], dim)
    return kernel


def angular_spectrum(
    field: Tensor,
    spacing: float | Sequence[float],
    wavelength: float | Sequence[Any] | Tensor,
    distance: float | Sequence[Any] | Tensor,
    *,
    medium_index: float | Sequence[Any] | Tensor = 1.0,
    boundary: Boundary = "zero",
    padding: float = 2.0,
    evanescent: Literal["drop", "decay"] = "drop",
) -> Tensor:
    """Propagate a field by plane waves: `F⁻¹{F{field} · H}`, with the band-limited `transfer_function`.

    The arguments and the result are those of the layer `AngularSpectrum`, which also caches `H`, refuses
    impossible values and warns of poor sampling. Long distances get more padding, so that the band limit
    takes no light from the window. Where `λz` cannot be read, it gets the given padding if that suffices,
    and else one that suits any distance. A compiled graph branches. For tensors on a GPU both are computed,
    so give numbers there.

    >>> result = angular_spectrum(torch.ones(8, 8), 5e-6, 500e-9, 125e-9, boundary="periodic")
    >>> torch.allclose(result, torch.tensor(1j))
    True
    """
    if boundary not in BOUNDARIES:
        raise ValueError(f"boundary must be one of {', '.join(map(repr, BOUNDARIES))}, got {boundary!r}.")
    field = field.to(torch.promote_types(field.dtype, torch.complex64))
    vacuum, index, z = (
        as_float64(x, field.device)[..., None, None] for x in (wavelength, medium_index, distance)
    )
    axes, grows = list(zip(field.shape[-2:], both(spacing), strict=True)), boundary == "zero" and padding >= 2

    def length(n: int, step: float, area: float) -> int:
        if boundary == "reflect":
            return mirrored_period(n)
        if n == 1 or boundary == "periodic" or padding == 1:
            return n
        least = fast_length(math.ceil(n * padding))
        needed = tapered_samples(least, step, (n - 0.5) * step, area if grows else 0)
        return operator.index(fast_length(max(least, needed)))  # A graph cannot branch with symbolic sizes.

    def on(size: Shape) -> Filter:
        return plan_angular_spectrum(
            size, both(spacing), vacuum / index, z, field.real.dtype, boundary=boundary, evanescent=evanescent
        )

    seen = _largest_area(wavelength, medium_index, distance)
    areas = (0.0, math.inf) if seen is None else (seen, seen)
    short, long = ((length(*axes[0], area), length(*axes[1], area)) for area in areas)
    if long == short:
        result = on(short)(field)
    else:
        room = min(roomy_area(m, step) for m, (n, step) in zip(short, axes, strict=True) if n > 1)
        fits, near, far = (vacuum / index * z).abs().max() <= room, on(short), on(long)
        if torch.compiler.is_dynamo_compiling() and not tracing.transforming():
            result = torch.cond(fits, lambda: near(field), lambda: far(field))
        else:
            result = near(field).where(fits, far(field))
    return with_carrier(result, z * index / vacuum)


def _largest_area(*values: Any) -> float | None:
    """The largest `|λz / n|`, or None if it cannot be read without waiting."""
    if all(isinstance(x, int | float) for x in values):
        return abs(values[0] / values[1] * values[2])
    if any(isinstance(x, Tensor) and not x.is_cpu for x in values):
        return None
    vacuum, index, z = (as_float64(x, torch.device("cpu")) for x in values)
    seen = tracing.peek(vacuum / index * z, whole_batch=True)
    return None if seen is None else float(abs(seen).max())
