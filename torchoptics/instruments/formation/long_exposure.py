"""The mean PSF over all air: the transform of the pupil's autocorrelation times the coherence `exp(−D/2)`."""

import math

import numpy as np
import torch
from torch import Tensor

from ...core import modes
from ...core.grid import Grid
from ...core.values import Values
from ...functional.numeric import abs2, centred, lift_round_off
from ...functional.padding import fast_length
from ...functional.pixels import pixel_transfer
from ...functional.psf import one_period
from ...functional.zoom import Axis, plan_zoom
from ...limits import check_array
from ...pupils.pupil import PupilSamples
from .optics import Optics, SpectralLine, known
from .wings import START, fade, radii

# From this many times λ/r0 on, the halo is the spectrum of the phase to 3 %.
_FIRST_ORDER = 14


class ThroughAir(Optics):
    """An instrument that looks through an atmosphere."""

    def __init__(self, v: Values) -> None:
        super().__init__(v)
        self.air = v.part("atmosphere")

    @property
    def diameter(self) -> float:
        return known(2 * self.nominal_radius.value, 1.0)

    @property
    def shortest(self) -> float:
        return float(np.min(self.v.exact("wavelength")))

    @property
    def r0(self) -> float:
        """The nominal smallest `r0`, at the shortest wavelength."""
        self.air.exact("r0")
        return known(self.air.nominal_r0(self.shortest), math.inf)

    def slope(self) -> float:
        return super().slope() + 1.3 * known(self.shortest, 0.0) / self.r0 * self.diameter / 2

    def halo(self, grid: Grid, reach: Tensor) -> tuple[Tensor, Tensor]:
        """The air's far halo, faded in towards `reach`: its share in each pixel, and in the whole plane."""

        def density(radius: Tensor) -> Tensor:
            total = radius.new_zeros(())
            for line in self.lines():  # An angle θ is scattered by the frequency θ/λ across the pupil.
                scale = line.cutoff / self.radius
                power = self.air.path_spectrum(self.v.nearness(), radius.clamp(min=START) * reach * scale)
                total = total + line.weight * (2 * math.pi * scale / line.wavelength) ** 2 * power
            return total * fade(radius)

        step = 0.02
        nodes = START * torch.exp(step * torch.arange(300, dtype=torch.float64, device=reach.device))
        whole = (density(nodes) * (nodes * reach) ** 2).sum(-1, True) * (2 * math.pi * step)
        on_grid = density(radii(grid, reach, torch.float64)) * grid.cell_area
        return on_grid.to(self.v.dtype), whole.to(self.v.dtype)


class LongExposure(ThroughAir):
    """The air of all times at once."""

    def refinement(self, samples: int) -> int:
        """By what factor lags must be finer than the pupil's samples to reach the first-order halo."""
        needed = _FIRST_ORDER * self.diameter / self.r0 / (samples / 2)
        return 1 if needed <= 1 else 2 * math.ceil(needed)

    def mean_light(
        self,
        line: SpectralLine,
        pupil: PupilSamples,
        samples: int,
        axes: tuple[Axis, Axis],
        pixel: tuple[Tensor, Tensor] | None = None,
        finer: int = 1,
    ) -> Tensor:
        """The mean of `|F⁻¹ P|²` per unit area at the points of `axes`, or over a `pixel` around each."""
        v, length = self.v, pupil.power.shape[-1]
        cell, step = self.radius * (2 / samples / finer), line.cutoff * (2 / samples / finer)

        def coherence(dy: Tensor, dx: Tensor) -> Tensor:
            structure = self.air.structure(v.nearness(), dy.unsqueeze(1) * cell, dx * cell)
            return torch.exp(-2 * (math.pi / line.wavelength) ** 2 * structure)

        # Strong seeing leaves only the short separations.
        lags = torch.arange(length * finer, dtype=torch.float64, device=v.device)
        seen = modes.read(coherence(lags[:1], lags))
        reach = len(lags) - 1 if seen is None else int((seen > 1e-12).sum(-1).max()) - 1
        size, lags = fast_length(length + reach // finer + 8 * (finer > 1)), centred(2 * reach + 1, v.device)
        largest = max(size, len(lags))
        check_array("The pupil's autocorrelation", (*self.batch, largest, largest), "Use fewer pupil_samples")
        sharp = abs2(torch.fft.fft2(pupil.field(line.wavelength, v.dtype), (size, size)))
        if finer == 1:
            overlap = torch.fft.ifft2(sharp).index_select(-2, lags.long() % size)[..., lags.long() % size]
        else:  # Between the lags of the samples it is the transform of one period of the PSF, faded.
            core = torch.fft.fftshift(sharp, (-2, -1)) * self._kept(line, size) / size**2
            old, new = Axis(size, 1 / size), Axis(len(lags), 1 / finer)
            overlap = plan_zoom((old, old), (new, new), 1, v.device, v.dtype)(core.to(v.complex_dtype))
        transfer = coherence(lags, lags)
        if pixel is not None:
            transfer = transfer * pixel_transfer(lags.unsqueeze(1) * step, lags * step, *pixel)
        source = (Axis(len(lags), step[..., 0, 0]),) * 2
        zoom = plan_zoom(source, axes, 1, v.device, v.dtype)
        scale = one_period(source, axes, v.device, v.dtype) * line.weight.to(v.dtype)
        return lift_round_off(zoom(overlap * transfer.to(v.dtype)).real) * scale

    def _kept(self, line: SpectralLine, size: int) -> Tensor:
        return 1 - fade(radii(Grid(size, 2 / size), line.cutoff / self.highest_cutoff(), self.v.dtype))

    def faded(self, pupil: PupilSamples) -> Tensor:
        """The share (..., 1, 1) of the light that the pupil's own edges throw beyond its reach."""
        size, total = fast_length(3 * pupil.power.shape[-1] // 2), pupil.power.sum((-2, -1), True)
        for line in self.lines():
            sharp = abs2(torch.fft.fft2(pupil.field(line.wavelength, self.v.dtype), (size, size)))
            core = torch.fft.fftshift(sharp, (-2, -1)) * self._kept(line, size)
            total = total - core.sum((-2, -1), True) * (line.weight / size**2).to(core.dtype)
        return total / pupil.area
