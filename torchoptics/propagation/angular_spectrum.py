"""The band-limited angular spectrum method."""

import math
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ..core.component import Layer
from ..core.filter import fourier_filter
from ..core.grid import Grid, as_grid
from ..core.inputs import as_field
from ..core.limits import check_array
from ..core.numeric import phasor, safe_sqrt, smooth_step
from ..core.padding import Boundary, Shape, padded_shape
from ..core.quantity import DISTANCE, INDEX, WAVELENGTH, Value, choice
from ..core.values import Values

# The band limit is tapered over a Fresnel zone, √(λz), which must stay below this share of the padded width.
_WIDEST_ZONE = 1 / 8


def _unfold(quadrant: Tensor, size: Shape) -> Tensor:
    """Extend a kernel that is even in both frequencies from the non-negative ones to all, in FFT order."""
    for dim in (-1, -2):
        quadrant = torch.cat([quadrant, quadrant.narrow(dim, 1, (size[dim] - 1) // 2).flip(dim)], dim)
    return quadrant


def transfer_function(
    padded: Grid, wavelength: Tensor, distance: Tensor, *, band_limit: bool, decay: bool, dtype: torch.dtype
) -> Tensor:
    """`exp(2πi z √(1/λ² − f²))` in FFT order. `wavelength` is that in the medium; both are (..., 1, 1)."""
    fy, fx = (
        torch.arange(n // 2 + 1, dtype=torch.float64, device=distance.device) / width
        for n, width in zip(padded.shape, padded.extent, strict=True)
    )
    fy = fy.unsqueeze(1)
    axial_squared = wavelength**-2 - fy**2 - fx**2
    travels = axial_squared > 0
    axial = torch.where(travels, axial_squared, 1.0).sqrt()
    weight = travels.to(dtype)
    if band_limit:
        for frequency, samples, width in zip((fy, fx), padded.shape, padded.extent, strict=True):
            if samples > 1:
                # A wave that walks off by over half the padded width would re-enter from the other side.
                zone = (wavelength * (distance**2 + width**2 / 4).sqrt()).sqrt().clamp(max=width / 4)
                room = width / 2 / zone - distance.abs() * frequency / zone / axial
                weight = weight * smooth_step(room.to(dtype))
    kernel = phasor(distance * axial, dtype) * weight
    if decay:
        fading = torch.exp(-2 * math.pi * distance.abs() * safe_sqrt(-axial_squared))
        kernel = torch.where(travels, kernel, fading.to(kernel.dtype))
    return _unfold(kernel, padded.shape)


class AngularSpectrum(Layer):
    """Exact scalar propagation between parallel planes on the same grid.

    The spectrum is multiplied by `H = exp(2πi z √((n/λ)² − f²))`. Waves that would wrap around the padded
    window are tapered off (after Matsushima 2009). With periodic edges wrapping is right, and all stay.

    Args:
        grid: The sampling of both planes.
        wavelength: In vacuum, in metres.
        distance: In metres; negative to go backwards.
        medium_index: The refractive index `n`.
        boundary: What surrounds the window: "zero", "edge" or "periodic".
        padding: The factor by which each side is extended, at least.
        evanescent: "drop" removes evanescent waves; "decay" damps them, in either direction.

    >>> layer = AngularSpectrum(Grid(64, 5e-6), wavelength=500e-9, distance=1e-3, boundary="periodic")
    >>> torch.allclose(layer(torch.ones(64, 64), distance=125e-9), torch.tensor(1j))
    True
    """

    def __init__(
        self,
        grid: Grid,
        wavelength: Value,
        distance: Value,
        *,
        medium_index: Value = 1.0,
        boundary: Boundary = "zero",
        padding: float = 2.0,
        evanescent: Literal["drop", "decay"] = "drop",
    ) -> None:
        super().__init__()
        self.grid = as_grid(grid)
        self._declare("wavelength", wavelength, WAVELENGTH)
        self._declare("distance", distance, DISTANCE)
        self._declare("medium_index", medium_index, INDEX)
        self.boundary, self.padding = boundary, padding
        self.evanescent = choice("evanescent", evanescent, ("drop", "decay"))
        self._padded(self._values())

    def forward(self, field: Tensor, **overrides: Any) -> Tensor:
        """Propagate a field (..., H, W)."""
        return self._filter(field, overrides, adjoint=False)

    def adjoint(self, field: Tensor, **overrides: Any) -> Tensor:
        """Apply the adjoint of `forward`."""
        return self._filter(field, overrides, adjoint=True)

    def _filter(self, field: Tensor, overrides: dict[str, Any], adjoint: bool) -> Tensor:
        field = as_field(field, self.grid.shape)
        v = self._values(overrides, field)
        v.batch_shape(field.shape[:-2])
        kernel = self._cached("transfer", v, lambda: self._kernel(v))
        size = kernel.shape[-2], kernel.shape[-1]
        return fourier_filter(field, kernel, size, self.boundary, adjoint=adjoint)

    def _padded(self, v: Values) -> Grid:
        size = padded_shape(self.grid.shape, self.boundary, self.padding)
        check_array("The transfer function", v.batch_shape() + size, "Use a smaller grid, batch or padding")
        return Grid(size, self.grid.spacing)

    def _kernel(self, v: Values) -> Tensor:
        padded, band_limit = self._padded(v), self.boundary != "periodic"
        if band_limit:
            self._check_sampling(v, padded)
        return transfer_function(
            padded,
            v.plane("wavelength") / v.plane("medium_index"),
            v.plane("distance"),
            band_limit=band_limit,
            decay=self.evanescent == "decay",
            dtype=v.dtype,
        )

    def _check_sampling(self, v: Values, padded: Grid) -> None:
        wavelength = float(np.max(v.nominal("wavelength") / v.nominal("medium_index")))
        distance = float(np.abs(v.nominal("distance")).max())
        for samples, step, width in zip(padded.shape, padded.spacing, padded.extent, strict=True):
            farthest = (_WIDEST_ZONE * width) ** 2 / wavelength
            if samples > 1 and distance > max(farthest, width * step / wavelength):
                padding = math.sqrt(wavelength * distance) / _WIDEST_ZONE / width * self.padding
                self._warn(
                    "distance",
                    f"distance={distance:g} m leaves too few frequencies inside the band limit. This grid "
                    f"carries up to {farthest:.3g} m; use padding={math.ceil(padding * 1.1)}, or FreeSpace.",
                )
