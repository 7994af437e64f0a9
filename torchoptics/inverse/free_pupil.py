"""The unknowns of a pupil: modes over its outline, and a mask for what they leave."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ..core.inputs import as_real
from ..core.quantity import FRACTION, number
from ..functional.numeric import abs2, centred
from ..pupils.disc import Cell, sample_disc
from ..pupils.pupil import average_mask
from ..pupils.zernike import zernike_stack
from .linear import PLANE

_FINE = 255


def tiles(size: int, device: torch.device) -> tuple[Tensor, Tensor, Cell]:
    """The middles and size of the pixels of a mask that spans the pupil, in pupil radii."""
    axis = (centred(size, device) + (1 - size % 2) / 2) * (2 / size)
    return axis[:, None], axis[None], (2 / size, 2 / size)


def resampled(mask: Tensor, y: Tensor, x: Tensor, cell: Cell) -> Tensor:
    """As `average_mask`, but with nothing beyond the square that the mask spans."""
    ny, nx = (n / (n + 2) for n in mask.shape[-2:])
    return average_mask(pad(mask, (1, 1, 1, 1)), y * ny, x * nx, (cell[0] * ny, cell[1] * nx))


def coefficients(radians: Tensor, wavelength: float) -> Tensor:
    """Metres for Noll 1 to J, from the radians of the fitted modes, which start at Noll 4."""
    return pad(radians * (wavelength / (2 * math.pi)), (3, 0))


class Opening:
    """Where a pupil passes light, and the Zernike modes made orthonormal there, in Noll's order.

    For a central `obscuration` those are the annular Zernike modes. `circular` (J, J) holds each as a sum of
    the usual ones.
    """

    def __init__(
        self, modes: int, device: torch.device, obscuration: float = 0.0, aperture: Tensor | None = None
    ) -> None:
        self.modes, self.obscuration = modes, number("obscuration", obscuration, FRACTION)
        self.aperture = None
        if aperture is not None:
            self.aperture = as_real(aperture, None, "aperture").detach().to(device, torch.float64)
            if self.aperture.ndim != 2 or not ((self.aperture >= 0) & (self.aperture <= 1 + 1e-6)).all():
                raise ValueError("aperture must be one image of the square around the pupil, from 0 to 1.")
        self.round = aperture is None and not obscuration
        self.circular = torch.eye(modes, dtype=torch.float64, device=device)
        if not self.round:
            at = tiles(_FINE, device)
            basis, share = self.basis(*at).flatten(1), self.coverage(*at).flatten()
            gram = (basis * share) @ basis.T / share.sum().clamp(min=1)
            if torch.linalg.eigvalsh(gram)[0] < 1e-9:
                raise ValueError(
                    f"The opening is too small to tell {modes} modes apart. Lower modes or obscuration."
                )
            self.circular = torch.linalg.inv(torch.linalg.cholesky(gram))

    def inner(self, y: Tensor, x: Tensor, cell: Cell) -> Tensor:
        """The share of each cell that is open, leaving aside the round rim."""
        share = torch.ones_like(y * x) if self.aperture is None else average_mask(self.aperture, y, x, cell)
        if hole := self.obscuration:
            share = share * (1 - sample_disc(y / hole, x / hole, (cell[0] / hole, cell[1] / hole)).coverage)
        return share

    def coverage(self, y: Tensor, x: Tensor, cell: Cell) -> Tensor:
        return sample_disc(y, x, cell).coverage * self.inner(y, x, cell)

    def basis(self, y: Tensor, x: Tensor, cell: Cell) -> Tensor:
        """Modes 1 to J, (J, M, N)."""
        disc = sample_disc(y, x, cell)
        return torch.tensordot(self.circular, zernike_stack(range(1, self.modes + 1), disc.y, disc.x), 1)


class FreeMask:
    """Amplitude and phase for each pixel. The phase holds none of the fitted modes, so those stay whole."""

    def __init__(self, size: int, opening: Opening, like: Tensor) -> None:
        y, x, cell = tiles(size, like.device)
        inside = opening.coverage(y, x, cell)
        if inside.sum() <= opening.modes:
            raise ValueError(
                f"mask_size={size} has fewer pixels than modes={opening.modes}. Use a larger mask."
            )
        basis = opening.basis(y, x, cell).flatten(1)
        weighted = basis * inside.flatten()
        self.basis, self.dual = basis.to(like), torch.linalg.solve(weighted @ basis.T, weighted).to(like)
        self.size, self.inside = size, (inside / inside.sum()).to(like)
        self.squared = (y**2 + x**2).clamp(max=1).to(like)

    def start(self, batch: tuple[int, ...]) -> Tensor:
        return self.inside.new_zeros((*batch, 2, self.size, self.size))

    def parts(self, free: Tensor) -> Tensor:
        """The change in amplitude, and the phase. Pixels share a step, so broad features are found first."""
        shared = avg_pool2d(free.reshape(-1, *free.shape[-2:]), 5, 1, 2, count_include_pad=False)
        amplitude, phase = (free / 2 + shared.view_as(free)).flatten(-2).unbind(-2)
        return torch.stack([amplitude, phase - phase @ self.dual.T @ self.basis], -2).view_as(free)

    def __call__(self, free: Tensor | None, fading: Tensor) -> Tensor:
        """The mask, scaled to pass as much light as a clear one. `fading` (..., 2) is in ρ² and ρ⁴."""
        shapes = torch.stack([2 * self.squared - 1, 6 * self.squared * (self.squared - 1) + 1])
        mask = torch.tensordot(fading, shapes, 1).exp() + 0j
        if free is not None:
            amplitude, phase = self.parts(free).unbind(-3)
            mask = mask * (1 + amplitude) * torch.exp(1j * phase)
        return mask * (abs2(mask) * self.inside).sum(PLANE, keepdim=True).rsqrt()

    def roughness(self, free: Tensor | None, weight: float) -> list[Tensor]:
        """Residuals whose squares add up to `weight` times the squared gradient."""
        return [] if free is None else [self.parts(free).diff(dim=dim) * weight**0.5 for dim in PLANE]

    def width(self, mask: Tensor) -> Tensor:
        """The RMS radius of the light that `mask` passes, over that for a clear one."""
        return (
            (abs2(mask) * self.inside * self.squared).sum(PLANE) / (self.inside * self.squared).sum()
        ).sqrt()
