"""The images of a point, with all that does not depend on the unknowns worked out once."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..focus import FocusPSF
from ..functional.diffraction import defocus_path
from ..functional.filter import fourier_filter
from ..functional.numeric import abs2, phasor
from ..functional.padding import fast_length
from ..functional.pixels import pixel_matrix
from ..functional.zoom import zoom_dft
from ..limits import check_array
from ..pupils.disc import sample_disc
from ..pupils.pupil import average_mask
from .free_pupil import FreeMask, Opening, tiles
from .least_squares import State
from .linear import frequencies


class Objective(NamedTuple):
    """What is known of the optics. `vector` gives the light in the pupil, if that is not scalar and even."""

    wavelength: float
    na: float
    medium_index: float
    spacing: tuple[float, float]
    pixels: str
    opening: Opening
    bandwidth: float
    vector: FocusPSF | None

    @property
    def width(self) -> float:
        """The diffraction width `λ/(2 NA)`."""
        return self.wavelength / (2 * self.na)

    def shadow(self, defocus: float) -> float:
        """The radius over which the rays spread."""
        return defocus * math.tan(math.asin(min(self.na / self.medium_index, 0.9)))

    def reach(self, defocus: float) -> float:
        """A radius that holds nearly all the light."""
        return self.shadow(defocus) + max(6 * self.width, self.shadow(defocus) / 3)

    def colours(self) -> list[tuple[float, float]]:
        """The mean wavelength over each of a few others, with their shares of a flat band."""
        share = self.bandwidth / self.wavelength
        nodes, weights = np.polynomial.legendre.leggauss(1 + math.ceil(10 * share))
        return [(1 / (1 + share * node / 2), weight / 2) for node, weight in zip(nodes, weights, strict=True)]


class PointModel:
    """Images (B, N, Z, h, w) of N points in planes `z`, as shares of their light.

    The state holds `modes` (B, J − 3) in radians and `fading` (B, 2), and may hold a free `mask`. It may
    also hold, each (B,) in diffraction widths, a Gaussian `blur`, a blur along z, `axial`, and `seeing`.
    So may `stretch` and `zoom`, the shares by which the distances and the pixels are larger than given.
    """

    def __init__(
        self, optics: Objective, mask: FreeMask, z: Tensor, shape: tuple[int, ...], furthest: float = 0.0
    ) -> None:
        """`furthest` is how far a point may be from the window's middle, in metres."""
        self.optics, self.mask, self.colours, like = optics, mask, optics.colours(), mask.inside
        half, bluest = max(n * d for n, d in zip(shape, optics.spacing, strict=True)) / 2, self.colours[0][0]
        # The sampled pupil repeats the PSF. Keep the copies' light out of the window.
        period = max(1.25 * (half + optics.reach(float(z.abs().max()))), 2.1 * (half + furthest))
        self.samples = max(48, 2 * math.ceil(period * bluest / optics.width / 2)) + 1
        check_array("The pupils", (len(z), self.samples, self.samples), "Check the units of defocus")
        y, x, cell = tiles(self.samples + 2, z.device)
        grow = (self.samples + 2) / self.samples  # A ring of samples lies beyond the rim.
        self.at = y * grow, x * grow, (cell[0] * grow, cell[1] * grow)
        disc, coverage = sample_disc(*self.at), optics.opening.coverage(*self.at)
        self.coverage, self.basis = coverage.to(like), optics.opening.basis(*self.at)[3:].to(like)
        cycles = defocus_path(
            1 / optics.wavelength, optics.na**2 * (disc.y**2 + disc.x**2), optics.medium_index
        )
        cycles = cycles - (cycles * coverage).sum() / coverage.sum()
        self.z, self.lag = z.to(like)[:, None, None, None], (2 * math.pi * optics.width * cycles).to(like)
        self.defocus = []
        for ratio, share in self.colours:
            parts = coverage[None] + 0j
            if optics.vector is not None:
                parts = parts * optics.vector.pupil_fields(
                    disc.y, disc.x, wavelength=optics.wavelength / ratio
                )
            power = (abs2(parts) / coverage.clamp(min=1e-6)).sum()
            wave = phasor(z[:, None, None, None] * cycles * ratio, like.dtype)
            self.defocus.append(wave * (parts * (share / power).sqrt()).to(wave.dtype))
        factors = [math.ceil(2 * d * bluest / optics.width - 1e-3) for d in optics.spacing]
        self.counts, self.factors, self.means = list(shape), [1, 1], []
        if optics.pixels == "area" or (optics.pixels == "auto" and max(factors) > 1):
            self.counts, self.factors = [n * f + 8 for n, f in zip(shape, factors, strict=True)], factors
            self.means = [
                pixel_matrix(self.counts[i], shape[i], factors[i], z.device, False).to(like) for i in (0, 1)
            ]
        self.steps = [d / f / optics.width for d, f in zip(optics.spacing, self.factors, strict=True)]
        self.size = tuple(fast_length(n + 8 + n // 8) for n in self.counts)
        fy, fx = frequencies(self.size, like, self.steps, real=True)
        self.squared = fy**2 + fx**2

    def __call__(self, state: State, place: Tensor, depth: Tensor) -> Tensor:
        """`place` (B, N, Z or 1, 2) is in pixels from the middle, `depth` (B, N) in diffraction widths."""

        def each(name: str) -> Tensor:
            return state[name].reshape(-1, 1, 1, 1, 1, 1)

        # The dimensions are problem, point, plane, incoherent part, and the pupil's two.
        phase = (
            torch.tensordot(state["modes"], self.basis, 1)[:, None, None, None]
            + depth[..., None, None, None, None] * self.lag
        )
        if "stretch" in state:
            phase = phase + each("stretch") * (self.z / self.optics.width) * self.lag
        # A blur along z is the mean of two planes, a standard deviation to either side.
        phases = (
            [phase + sign * each("axial") * self.lag for sign in (1, -1)] if "axial" in state else [phase]
        )
        mask = average_mask(self.mask(state.get("mask"), state["fading"]), *self.at)[:, None, None, None]
        zoom = 1 + state["zoom"].reshape(-1, 1, 1, 1).double() if "zoom" in state else 1.0
        centre = [-place[..., i, None].double() * (self.steps[i] * self.factors[i]) for i in (0, 1)]
        image = torch.zeros((), dtype=phase.dtype, device=phase.device)
        for (ratio, _), defocus in zip(self.colours, self.defocus, strict=True):
            waves = torch.stack(
                [torch.complex((ratio * p).cos(), (ratio * p).sin()) * mask for p in phases], -3
            )
            step = zoom * (ratio / self.samples)
            pupils = (waves * defocus.unsqueeze(-3)).flatten(3, 4)
            field = zoom_dft(pupils, step, self.counts, self.steps, centre=centre, sign=1)
            area = step**2 * (math.prod(self.steps) * math.prod(self.factors) / len(phases))
            image = image + abs2(field).sum(3) * (
                area[..., None].to(image) if isinstance(area, Tensor) else area
            )
        exponent = torch.zeros_like(self.squared)
        if "blur" in state:
            exponent = exponent + 2 * math.pi**2 * each("blur")[..., 0] ** 2 * self.squared
        if "seeing" in state:  # Kolmogorov's transfer function, by the full width at half maximum.
            strength = 3.58 * (each("seeing")[..., 0] ** 2 + 1e-12) ** (5 / 6)
            exponent = exponent + strength * self.squared ** (5 / 6)
        if exponent.ndim > 2:
            image = fourier_filter(image, (-exponent.clamp(max=30)).exp(), self.size, "reflect")
        return self.means[0] @ image @ self.means[1].T if self.means else image

    def refocus(self) -> Tensor:
        """The radians of Noll 4 to J that are nearest to a defocus of one diffraction width."""
        weighted = (self.basis * self.coverage).flatten(1)
        return torch.linalg.solve(weighted @ self.basis.flatten(1).T, weighted @ self.lag.flatten())
