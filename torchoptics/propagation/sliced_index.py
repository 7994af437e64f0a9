"""A slab of complex refractive index, cut into slices, as one plane wave's envelope meets it."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core import modes
from ..core.inputs import as_field, as_real
from ..functional.diffraction import defocus_path, transfer_function
from ..functional.filter import Filter, LinearMap
from ..functional.numeric import abs2, phasor
from ..functional.padding import pad
from ..functional.slices import through_slices

STEEPEST_SINE = 0.98
"""Light that grazes the slices more closely than this is treated as if it did not."""
_MOST_ERROR = 0.08  # Of the scattered field, from taking a slice for a screen. The estimate is high.
_MOST_CONTRAST = 0.1  # As a share of the medium's index.


class SlicedIndex(NamedTuple):
    """The light is `u · exp(2πi (sy y + sx x) / λ)`, and only its envelope `u` is sampled.

    All tensors but the first are float64, of shape (..., 1, 1).

    Attributes:
        contrast: The index less that of the medium, real or complex, (..., D, H, W).
        spacing: Of the rows and columns.
        size: The padded shape, on which the envelope repeats.
        boundary: How the contrast continues into the padding.
        thickness: Of all D slices together.
        wavelength: `λ`, in vacuum.
        medium_index: `n₀`.
        sines: `(sy, sx)`, which are `n₀ sin θ` along y and x.
    """

    contrast: Tensor
    spacing: Sequence[float]
    size: tuple[int, int]
    boundary: str
    thickness: Tensor
    wavelength: Tensor
    medium_index: Tensor
    sines: tuple[Tensor, Tensor]

    @property
    def cosine(self) -> Tensor:
        """`cos θ` in the medium."""
        square = (self.sines[0] ** 2 + self.sines[1] ** 2) / self.medium_index**2
        return (1 - square.clamp(max=STEEPEST_SINE**2)).sqrt()

    @property
    def cycles_per_index(self) -> Tensor:
        """The phase of a slice for a unit of contrast. Tilted light takes a longer way through it."""
        return self.thickness / (self.contrast.shape[-3] * self.wavelength * self.cosine)

    def frequencies(self) -> tuple[Tensor, Tensor]:
        """Those of the light itself, in the order of the envelope's FFT."""
        fy, fx = (
            torch.fft.fftfreq(n, step, dtype=torch.float64, device=self.thickness.device)
            for n, step in zip(self.size, self.spacing, strict=True)
        )
        return fy.unsqueeze(1) + self.sines[0] / self.wavelength, fx + self.sines[1] / self.wavelength

    def gap(self, slices: float) -> Filter:
        """The empty medium over a number of slices, less the phase of the plane wave itself."""
        distance, dtype = self.thickness * (slices / self.contrast.shape[-3]), self.contrast.real.dtype
        kernel = transfer_function(
            *self.frequencies(),
            self.wavelength / self.medium_index,
            distance,
            evanescent="decay",
            carrier=False,
            dtype=dtype,
        )
        own = defocus_path(
            distance, self.sines[0] ** 2 + self.sines[1] ** 2, self.medium_index, carrier=False
        )
        return Filter(kernel * phasor(-own / self.wavelength, dtype), self.size, "periodic")

    def cross(
        self, field: Tensor, gaps: Sequence[LinearMap], adjoint: bool = False, checkpoint: bool = False
    ) -> Tensor:
        """Carry a padded envelope through the screens `exp(2πi Δn Δz / (λ cos θ))` and the `gaps`."""
        planes, dtype = self.contrast.unbind(-3), self.contrast.real.dtype
        scale = self.cycles_per_index.to(dtype)

        def screen(j: int) -> Tensor:
            plane = pad(planes[j], self.size, self.boundary)
            fading = torch.exp(plane.imag * (-2 * math.pi * scale)) if plane.is_complex() else None
            return phasor(plane.real * scale, dtype, fading)

        return through_slices(field, screen, gaps, adjoint=adjoint, checkpoint=checkpoint)

    def faults(self) -> Iterator[tuple[str, str]]:
        """The topics and messages of warnings. Only a volume that the host can read is judged."""
        tensors = (self.contrast, self.thickness, self.wavelength, self.medium_index, *self.sines)
        if modes.transforming() or not self.contrast.numel() or any(modes.read(t) is None for t in tensors):
            return
        with torch.no_grad():
            faults = [*self._model_faults(), *self._spacing_faults(), *self._slice_faults()]
        yield from faults

    def _model_faults(self) -> Iterator[tuple[str, str]]:
        medium, (low, high) = float(self.medium_index.mean()), map(float, self.contrast.real.aminmax())
        if not math.isfinite(low + high):
            raise ValueError("The refractive index has NaN or infinite values. Fill them with the medium's.")
        if max(-low, high) > _MOST_CONTRAST * medium:
            yield (
                "contrast",
                f"the index runs from {medium + low:.3g} to {medium + high:.3g} in a medium of {medium:.3g}. "
                f"Slices reflect no light, so they hold for contrasts up to {_MOST_CONTRAST * medium:.2g}. "
                "Give the index itself, not its difference from the medium's.",
            )
        if (sine := float((torch.hypot(*self.sines) / self.medium_index).max())) > STEEPEST_SINE:
            yield (
                "direction",
                f"light of n sin θ = {sine * medium:.3g} grazes or cannot enter a medium of {medium:.3g}. "
                f"Keep it below {STEEPEST_SINE * medium:.3g}.",
            )

    def _spacing_faults(self) -> Iterator[tuple[str, str]]:
        """Whether the sample bends light further than the grid carries."""
        phase = self.contrast.real.sum(-3) * self.cycles_per_index
        for axis in (axis for axis in (0, 1) if phase.shape[axis - 2] > 1):
            finest = float((self.wavelength / (2 * (self.medium_index + self.sines[axis].abs()))).min())
            if self.spacing[axis] > finest and (step := float(phase.diff(dim=axis - 2).abs().max())) > 0.25:
                yield (
                    "spacing",
                    f"the sample turns the phase by {step:.2g} waves between samples, so the field aliases. "
                    f"Use a spacing of {max(finest, self.spacing[axis] * 0.25 / step):.3g} m or less.",
                )

    def _slice_faults(self) -> Iterator[tuple[str, str]]:
        """Whether light diffracts within one slice, judged by the slice that varies most."""
        slices, planes = self.contrast.shape[-3], self.contrast.flatten(0, -3)
        plane = planes[planes.flatten(1).var(1, correction=0).argmax()]
        power = abs2(torch.fft.fft2(pad(plane, self.size, self.boundary)))
        power[0, 0] = 0
        fy, fx = self.frequencies()
        squared = self.wavelength**2 * (fy**2 + fx**2)
        power, waves = power * (squared < self.medium_index**2), self.thickness / (slices * self.wavelength)
        lag = defocus_path(waves, squared, self.medium_index) - waves * self.medium_index * self.cosine
        # A scattered wave lags the direct one by so many cycles. A slab scatters it once with the weight
        # sinc(lag) where a screen has 1, and twice with an error ∝ lag.
        twice = 2 * (plane - plane.mean()).abs().max() * self.cycles_per_index * lag
        errors = power * ((1 - torch.sinc(lag)) ** 2 + twice**2)
        floor = (1e-6 * math.prod(self.size)) ** 2  # The round-off of an index in single precision.
        error = float((errors.sum((-2, -1)) / (power.sum((-2, -1)) + floor)).max()) ** 0.5
        if error > _MOST_ERROR:
            parts = math.ceil((error / _MOST_ERROR) ** 0.5)
            yield (
                "slices",
                f"{slices} slices are too thick for the sample's detail, so the scattered light may be "
                f"{error:.0%} off. Split each, as index.repeat_interleave({parts}, -3) does.",
            )


def as_index(index: Any, shape: Sequence[int]) -> Tensor:
    """A real or complex volume (..., D, H, W) of at least single precision."""
    accept = as_field if isinstance(index, Tensor) and index.is_complex() else as_real
    index = accept(index, shape, "refractive index")
    if index.ndim < 3 or index.shape[-3] == 0:
        raise ValueError(f"The refractive index must be slices (..., D, H, W), got {tuple(index.shape)}.")
    return index
