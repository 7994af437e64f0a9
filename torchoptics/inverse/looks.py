"""The images of Fourier ptychography, each as the transform of its own window of the object's spectrum."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.bessel import AIRY_ZERO
from ..functional.numeric import abs2, centred
from ..functional.padding import crop, fast_length
from ..instruments.base import Instrument
from ..limits import check_array
from ..pupils.pupil import average_mask
from ..pupils.zernike import zernike_stack
from .exposures import ramp
from .free_pupil import FreeMask, Opening, resampled
from .least_squares import State
from .linear import unit

# The unit of the pose's unknowns, in pupil radii.
_POSE = 0.1


class Setup(NamedTuple):
    """What an instrument says of its images.

    Attributes:
        tilts: (L, 2). Where the light of each falls in the pupil, in pupil radii.
        known: The pupil, on a mask that spans it.
        cutoff: Its radius along y and x, in cycles per pixel of the images.
        factor: How much finer the object's grid is than the images, along y and x.
        sampled: The pupil (L, m, n) at the points y and x with a cell, as the instrument samples it for each
            image, and the same points moved into the pupil.
    """

    tilts: Tensor
    known: Tensor
    cutoff: tuple[float, ...]
    factor: tuple[int, ...]
    wavelength: float
    periodic: bool
    sampled: Callable[[Tensor, Tensor, tuple[float, float]], tuple[Tensor, Tensor, Tensor]]

    @classmethod
    def of(cls, instrument: Instrument, images: Tensor) -> "Setup":
        (looks, *shape), grid = images.shape[-3:], instrument.grid
        light = instrument.illumination
        direction, centre = (getattr(light, name, None) for name in ("direction", "centre"))
        given, limit = centre if direction is None else direction, instrument.resolution()
        given = given if given is None or isinstance(given, Tensor) else torch.tensor(given)
        if given is None or given.shape != (looks, 2) or instrument.spectrum is not None or limit.numel() > 1:
            raise ValueError(
                f"There are {looks} images, so the instrument needs one wavelength and Coherent(direction=) "
                f"or, for a coherent Telescope, centre= of shape ({looks}, 2)."
            )
        if any(fine % n for fine, n in zip(grid.shape, shape, strict=True)):
            raise ValueError(
                f"The instrument's grid {grid.shape} must be a whole multiple of the images' {tuple(shape)}, "
                "over the same field of view."
            )
        wavelength, cutoff = float(instrument.wavelength), AIRY_ZERO / (2 * math.pi * float(limit))
        na, factor = cutoff * wavelength, tuple(fine // n for fine, n in zip(grid.shape, shape, strict=True))
        tilts = given.detach().to(images) * ((-1 if direction is None else 1) / na)
        radii = tuple(cutoff * step * times for step, times in zip(grid.spacing, factor, strict=True))
        if max(radii) > 0.5 * (1 + 1e-6):
            raise ValueError(
                f"The images' pixels are too coarse for the pupil. They must be at most {0.5 / cutoff:.3g} "
                "apart, in the grid's units."
            )
        needed = [2 * r * (1 + float(tilts[:, i].abs().max())) for i, r in enumerate(radii)]
        if any(wanted > times for wanted, times in zip(needed, factor, strict=True)):
            raise ValueError(
                "The instrument's grid cannot hold the synthetic aperture. Use one that is at least "
                f"{math.ceil(max(needed))} times finer than the images."
            )
        known = instrument.pupil_function(129).to(images.device, (images[..., :0] + 0j).dtype)
        if known.ndim > 2:  # A defocus or an aberration for each image.
            known = known.expand(looks, -1, -1)

        def sampled(y: Tensor, x: Tensor, cell: tuple[float, float]) -> tuple[Tensor, Tensor, Tensor]:
            optics = instrument.optics(instrument.resolve({}))
            edge, device = optics.source().edge, optics.v.device
            dy, dx = (step if edge is None else edge[..., None].clamp(max=step) for step in cell)
            pupil = optics.pupil(y.to(device), x.to(device), (dy, dx), optics.view_at(grid.offset))
            field = pupil.field(optics.mean_wavelength(), optics.v.dtype).detach()
            return field.to(known), pupil.disc.y.detach().to(tilts), pupil.disc.x.detach().to(tilts)

        return cls(tilts, known, radii, factor, wavelength, instrument.boundary == "periodic", sampled)

    def posed(self, state: State) -> Tensor:
        """The tilts (..., L, 2) of an array that is moved, turned and stretched, if it is `movable`."""
        reach = self.tilts.abs().max().clamp(min=1)
        places = torch.cat([self.tilts / reach, torch.ones_like(self.tilts[:, :1])], 1)
        return self.tilts + _POSE * places @ (state["pose"] * state["movable"])


def _cubic(fraction: Tensor) -> Tensor:
    """The weights (..., 4) of the samples at −1, 0, 1 and 2 for a point at `fraction`."""
    powers = torch.stack([torch.ones_like(fraction), fraction, fraction**2, fraction**3], -1)
    return powers @ fraction.new_tensor([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2


class Looks:
    """The model of images of `shape`. An LED marked in `rim` has a `direct` light of its own.

    Such an LED lies across the pupil's edge. Its image is part bright field and part dark field, which is
    the same as a weaker direct light and an offset.

    Moving the pupil between samples blurs its rim. An `ideal` state has no flaws but its modes, so its LEDs
    stay in place and its pupil is the instrument's own.
    """

    def __init__(
        self, setup: Setup, shape: tuple[int, ...], opening: Opening, mask: FreeMask, rim: Tensor
    ) -> None:
        self.setup, self.shape, self.mask, self.rim, like = setup, shape, mask, rim, setup.tilts
        # The object runs on past the images, unless it is periodic.
        self.small = tuple(n if setup.periodic else fast_length(n + max(min(n, 12), n // 10)) for n in shape)
        self.large = tuple(n * times for n, times in zip(self.small, setup.factor, strict=True))
        check_array("The images' spectra", (len(like), *self.small), "Use a smaller field of view")
        radii = [cutoff * n for cutoff, n in zip(setup.cutoff, self.small, strict=True)]
        self.radius = like.new_tensor(radii)
        self.orders = [
            centred(min(n, 2 * math.ceil(r) + 4), like.device).long()
            for n, r in zip(self.small, radii, strict=True)
        ]
        y, x = (
            torch.arange(-1, len(k) + 2).to(like.device, torch.float64).add(k[0]) / r
            for k, r in zip(self.orders, radii, strict=True)
        )
        self.at = y[:, None], x[None], (1 / radii[0], 1 / radii[1])
        self.cell = max(1 / radii[0], 2 / mask.size), max(1 / radii[1], 2 / mask.size)
        self.known, self.basis = resampled(setup.known, *self.at), opening.basis(*self.at)[3:].to(like)
        # The direct light has the phase of the nearest point that is well inside the pupil.
        inside = (setup.tilts * (0.97 / setup.tilts.norm(dim=-1, keepdim=True)).clamp(max=1)).double()
        rows, columns = ((inside + 1) * (setup.known.shape[-1] // 2)).round().long().unbind(-1)
        self.known_direct = unit(
            setup.known.expand(len(like), -1, -1)[torch.arange(len(like)), rows, columns]
        )
        self.basis_direct = opening.basis(inside[:, :1], inside[:, 1:], (1e-3, 1e-3))[3:, :, 0].to(like)
        self.plane = torch.linalg.qr(torch.cat([like, torch.ones_like(like[:, :1])], 1))[0]

    @functools.cached_property
    def _as_given(self) -> tuple[Tensor, Tensor]:
        """The known pupil (L, m n) and the modes (J, L, m n) on the windows of LEDs that are in place."""
        place = self.setup.tilts * self.radius
        rest, cell = (place - place.floor()).double(), self.at[2]
        y, x = ((k + rest[:, i, None]) * cell[i] for i, k in enumerate(self.orders))
        known, y, x = self.setup.sampled(y[:, :, None], x[:, None], cell)
        check_array("The pupils' modes", (len(self.basis), *known.shape), "Use a smaller field of view")
        basis = zernike_stack(range(1, len(self.basis) + 4), y, x).movedim(-3, 0)[3:]
        return known.flatten(-2), basis.flatten(-2)

    def shift(self, state: State) -> Tensor:
        """Shifts that grow evenly with the tilt are defocus and astigmatism, so only the rest counts."""
        return (state["shift"] - self.plane @ (self.plane.T @ state["shift"])) * (1 - state["ideal"])

    def pupils(self, state: State) -> tuple[Tensor, Tensor]:
        """The pupil (..., L, m, n) on each image's window, and the window's places in the flat spectrum."""
        place = self.setup.posed(state) * self.radius
        whole, (m, n) = place.detach().floor().long(), (len(k) for k in self.orders)
        pupil = torch.exp(1j * torch.tensordot(state["modes"], self.basis, 1))
        if "mask" in state:
            mask = self.mask(state["mask"], state["fading"])
            pupil = pupil * average_mask(mask, *self.at[:2], self.cell)
        # An LED lies between the spectrum's samples, so the pupil is moved by the rest.
        down, across = _cubic(place - whole).unbind(-2)
        weights = (down[..., None] * across[..., None, :]).flatten(-2)
        pupil = pupil.unsqueeze(-3) * self.known
        moved = torch.stack(
            [pupil[..., i : i + m, j : j + n].flatten(-2) for i in range(4) for j in range(4)], -2
        )
        weights = weights.to(moved.dtype)
        pupils = (
            weights @ moved[..., 0, :, :]
            if self.known.ndim == 2
            else (weights.unsqueeze(-2) @ moved)[..., 0, :]
        )
        y, x = (whole[..., i] - k[0] for i, k in enumerate(self.orders))
        direct = (y.clamp(0, m - 1) * n + x.clamp(0, n - 1))[..., None]
        own = self.rim & (y >= 0) & (y < m) & (x >= 0) & (x < n)
        passing = state["direct"] * self.known_direct * torch.exp(1j * (state["modes"] @ self.basis_direct))
        pupils = pupils.scatter(
            -1, direct, torch.where(own, passing, pupils.gather(-1, direct)[..., 0])[..., None]
        )
        if (ideal := state["ideal"] > 0).any():
            known, basis = self._as_given
            exact = known * torch.exp(1j * torch.tensordot(state["modes"], basis, 1))
            pupils = torch.where(ideal, exact, pupils)
        rows, columns = ((k - whole[..., i, None]) % self.large[i] for i, k in enumerate(self.orders))
        index = rows[..., None] * self.large[1] + columns[..., None, :]
        return pupils.unflatten(-1, (m, n)), index.flatten(-3)

    def coverage(self, state: State) -> Tensor:
        """How many images see each frequency of the object, in FFT order."""
        pupils, index = self.pupils(state)
        seen = self.basis.new_zeros((*index.shape[:-1], math.prod(self.large)))
        return seen.scatter_add(-1, index, abs2(pupils).flatten(-3)).unflatten(-1, self.large)

    def __call__(self, spectrum: Tensor, state: State) -> Tensor:
        """The intensities, before each image's gain and offset."""
        pupils, index = self.pupils(state)
        passed = spectrum.flatten(-2).gather(-1, index).view_as(pupils) * pupils
        if state["shift"].requires_grad or state["shift"].any():
            shift = self.shift(state) * self.radius.new_tensor(
                [len(k) / n for k, n in zip(self.orders, self.small, strict=True)]
            )
            passed = passed * torch.fft.fftshift(ramp(shift, pupils.shape[-2:]), (-2, -1))
        return abs2(crop(torch.fft.ifft2(passed, self.small, norm="forward"), self.shape))

    def field(self, spectrum: Tensor) -> Tensor:
        """The object on the instrument's grid, whose axis is that of the images."""
        fine = [n * times for n, times in zip(self.shape, self.setup.factor, strict=True)]
        offset = [
            m // 2 - n // 2 * times for m, n, times in zip(fine, self.shape, self.setup.factor, strict=True)
        ]
        return crop(torch.fft.ifft2(spectrum, norm="forward").roll(offset, (-2, -1)), fine)
