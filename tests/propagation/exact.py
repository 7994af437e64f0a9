"""Fields found without the library: by quadrature and by direct summation."""

import numpy as np
import torch
from scipy import special


def coordinates(grid):
    return [c.numpy() for c in grid.coordinates()]


def gaussian(grid, waist, centre=(0.0, 0.0)):
    y, x = grid.coordinates()
    return torch.exp(-((y - centre[0]) ** 2 + (x - centre[1]) ** 2) / waist**2).to(torch.complex64)


def speckle(grid, seed=0):
    """A lopsided field in the inner half of the window and of the band."""
    rng, (y, x) = np.random.default_rng(seed), coordinates(grid)
    y, x = (y - grid.offset[0]) / grid.spacing[0], (x - grid.offset[1]) / grid.spacing[1]
    field = 0
    for cy, cx, fy, fx, phase in rng.uniform(-1, 1, (6, 5)):
        squared = (y - cy * (grid.shape[0] // 8)) ** 2 + (x - cx * (grid.shape[1] // 8)) ** 2
        field = field + np.exp(-squared / 9 + 2j * np.pi * (0.1 * (fy * y + fx * x) + phase))
    return torch.tensor(field).to(torch.complex64)


def gaussian_beam(grid, waist, wavelength, distance, centre=(0.0, 0.0)):
    """The exact field of `gaussian`, by a Hankel transform of its spectrum. Needs `waist ≥ 1.5 λ`."""
    y, x = coordinates(grid)
    radii, inverse = np.unique(np.hypot(y - centre[0], x - centre[1]), return_inverse=True)
    top = 3.6 / (np.pi * waist)
    cycles = abs(distance) * (1 / wavelength - np.sqrt(wavelength**-2 - top**2)) + top * radii[-1]
    nodes, weights = special.roots_legendre(24)
    panels = int(cycles / 3) + 2
    f = ((np.arange(panels)[:, None] + (nodes + 1) / 2) * top / panels).ravel()
    spectrum = np.pi * waist**2 * np.exp(-((np.pi * waist * f) ** 2))
    lag = f**2 / (1 / wavelength + np.sqrt(wavelength**-2 - f**2))
    spectrum = spectrum * np.exp(2j * np.pi * (distance / wavelength % 1 - distance * lag))
    terms = spectrum * 2 * np.pi * f * np.tile(weights, panels) * top / panels / 2
    return torch.tensor((special.j0(2 * np.pi * np.outer(radii, f)) @ terms)[inverse].reshape(grid.shape))


def paraxial_beam(grid, waist, wavelength, distance):
    """The closed form of `gaussian_beam` for small angles; on one row or column, that of a sheet of light."""
    q, axes = 1 + 1j * distance * wavelength / (np.pi * waist**2), sum(n > 1 for n in grid.shape)
    exponent = 2j * np.pi * (distance / wavelength % 1) - torch.hypot(*grid.coordinates()) ** 2 / (
        waist**2 * q
    )
    return torch.exp(exponent) / q ** (axes / 2)


def direct_sum(field, grid, output_grid, wavelength, distance):
    """The Rayleigh-Sommerfeld kernel, or for one row or column its line form, summed over the samples."""
    (y, x), (q, p), k, z = coordinates(grid), coordinates(output_grid), 2 * np.pi / wavelength, abs(distance)
    dy = (q - y.T)[:, None, :, None] * (grid.shape[0] > 1)
    dx = (p.T - x)[None, :, None, :] * (grid.shape[1] > 1)
    r = np.sqrt(z**2 + dy**2 + dx**2)
    if 1 in grid.shape:
        kernel = 0.5j * k * z / r * special.hankel1(1, k * r) * grid.spacing[grid.shape[0] == 1]
    else:
        kernel = z / (2 * np.pi * r**2) * (1 / r - 1j * k) * np.exp(1j * k * r) * grid.cell_area
    return torch.tensor(np.tensordot(kernel if distance > 0 else kernel.conj(), field.numpy(), 2))


def error(actual, expected):
    """The largest difference, as a share of the peak."""
    return float((actual - expected).abs().max() / expected.abs().max())
