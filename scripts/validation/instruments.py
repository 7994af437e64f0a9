"""Instruments against quadrature, closed forms and other libraries."""

import importlib.util
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from scipy import special

from torchoptics import Grid, plot
from torchoptics.instruments import (
    DIC,
    Brightfield,
    Coherent,
    Darkfield,
    Microscope,
    PhaseContrast,
    Telescope,
)
from torchoptics.pupils import Circle, Pupil
from torchoptics.units import arcsec

from ._check import Check, reference

WAVELENGTH, NA = 500e-9, 0.5
CUTOFF = NA / WAVELENGTH
SKY = Grid(65, 4e-8)
ABERRATIONS = {4: 60e-9, 6: 40e-9, 7: -50e-9}


def _of_peak(ours: torch.Tensor, expected: np.ndarray) -> float:
    return float(np.abs(ours.numpy() - expected).max() / expected.max())


def _defocused_mtf() -> float:
    scope, errors = Microscope(Grid(512, 1 / (4 * CUTOFF)), WAVELENGTH, NA), []
    for case in reference("defocused_mtf"):
        otf = scope.otf(zernike={4: case["defocus_waves"] * WAVELENGTH / (2 * math.sqrt(3))})
        errors.append(float(abs(otf[256, 256 + round(case["frequency"] * 128)] - case["transfer"])))
    return max(errors)


def _brightfield() -> float:
    grid, errors = Grid(96, 1 / (8 * CUTOFF)), []
    scope = Microscope(grid, WAVELENGTH, NA, illumination=Brightfield(), boundary="periodic")
    for case in reference("brightfield_grating"):
        wave = (
            torch.cos(2 * math.pi * case["frequency"] * CUTOFF * grid.coordinates()[1]).expand(96, 96).float()
        )
        image = scope(1 + 0.2 * wave, sigma=case["sigma"])
        errors.append(abs(float(2 * (image * wave).mean()) - case["harmonic"]))
    return max(errors)


def _models() -> float:
    field = torch.randn(45, 64, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    settings = {"illumination": Coherent(), "magnification": 100, "padding": 5}
    distances = torch.tensor([0.9899, 1.0099, 1.0101], dtype=torch.float64) * 2e-3
    full, simplified = (
        Microscope(Grid((45, 64), 2e-7), WAVELENGTH, NA, working_distance=distances, model=m, **settings)(
            field
        )
        for m in ("full", "simplified")
    )
    return _of_peak(full, simplified.numpy())


def _galsim(grid: Grid) -> float | None:
    if importlib.util.find_spec("galsim") is None:
        return None
    import galsim

    waves = [ABERRATIONS.get(j, 0.0) / 1e-6 for j in range(8)]
    optics = galsim.OpticalPSF(
        lam=1000, diam=8.0, obscuration=0.3, aberrations=waves, pad_factor=8, oversampling=3
    )
    method = "auto" if grid.spacing[0] > 1e-6 / 16 else "no_pixel"
    image = optics.drawImage(
        nx=grid.shape[1], ny=grid.shape[0], scale=grid.spacing[0] / arcsec, method=method
    )
    telescope = Telescope(grid, 1e-6, aperture=Circle(4.0) - Circle(1.2), pupil=Pupil(ABERRATIONS))
    return _of_peak(telescope.psf(), image.array)


def checks() -> Iterator[Check]:
    v = np.pi * 8e6 * torch.hypot(*SKY.coordinates()).numpy() + 1e-12
    airy = (2 * special.j1(v) / v) ** 2 * np.pi * 16e12 * SKY.cell_area
    yield Check(
        "Telescope PSF", "Airy pattern, share of peak", _of_peak(Telescope(SKY, 1e-6, 8.0).psf(), airy), 3e-4
    )
    yield Check("Obscured, aberrated PSF", "GalSim, share of peak", _galsim(SKY), 3e-3)
    yield Check("The same on pixels of 1.6 λ/D", "GalSim, share of peak", _galsim(Grid(17, 2e-7)), 3e-3)
    yield Check("Defocused OTF, float32", "Quadrature", _defocused_mtf(), 0.003)
    yield Check("Brightfield grating, float32", "Quadrature", _brightfield(), 0.004)
    yield Check("Full microscope model", "Simplified model, share of peak", _models(), 0.01)


def figures(folder: Path) -> None:
    from matplotlib.figure import Figure
    from skimage import data

    phase = torch.tensor(data.cell()[250:506, 280:536] / 255.0).float()
    phase = torch.nn.functional.avg_pool2d(phase[None], 2)[0]
    grid = Grid(phase.shape, 200e-9)
    figure = Figure(figsize=(13, 2.9), layout="constrained")
    lights = Brightfield(), Darkfield(), PhaseContrast(ring_transmission=0.25), DIC()
    for axes, light in zip(figure.subplots(1, 4), lights, strict=True):
        image = Microscope(grid, WAVELENGTH, NA, illumination=light)(torch.exp(2j * phase))
        plot.image(image, grid, axes=axes, title=type(light).__name__, label="")
    figure.savefig(folder / "contrast.png", dpi=75)
