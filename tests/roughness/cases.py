import torch

from tests.contract import Case, fields, seeded
from torchoptics import Grid
from torchoptics.roughness import (
    AnisotropicPSD,
    BandPSD,
    GaussianPSD,
    RayDeflection,
    RoughMirror,
    RoughSurface,
)

GRID = Grid((12, 15), 1e-3)


def points():
    return 0.01 * (torch.rand(2, 3, 5, 2, dtype=torch.float64, generator=seeded()) - 0.5)


def deflection(rms, correlation_length, incidence, z4, radius=0.01, modes=10):
    psd = GaussianPSD(rms, correlation_length)
    return RayDeflection(RoughSurface(psd, radius, modes=modes, figure={4: z4}), incidence=incidence)


def sheet(wavelength, incidence, rms, max_frequency, stretch, grid=GRID):
    psd = AnisotropicPSD(BandPSD(rms, 0.0, max_frequency), stretch, angle=0.4)
    return RoughMirror(grid, wavelength, psd, incidence=incidence)


def disc(wavelength, incidence, rms, grid=GRID):
    surface = RoughSurface(GaussianPSD(rms, 2e-3), 6e-3, method="fourier")
    return RoughMirror(grid, wavelength, surface, incidence=incidence)


CASES = [
    Case(
        "RayDeflection",
        deflection,
        {"rms": 1e-6, "correlation_length": 6e-3, "incidence": 0.3, "z4": 2e-7},
        points,
        sample=RayDeflection.sample,
        impossible={"incidence": 45, "rms": -1e-9, "correlation_length": 0, "radius": -1},
        oversized={"modes": 97_000},
    ),
    Case(
        "RoughMirror-PSD",
        sheet,
        {"wavelength": 5e-7, "incidence": 0.3, "rms": 1e-8, "max_frequency": 300.0, "stretch": 1.5},
        fields(12, 15),
        linear=True,
        sample=RoughMirror.sample,
        impossible={"wavelength": 500, "incidence": 45, "max_frequency": 0},
        aliased={"grid": Grid((12, 15), 4e-3)},
        oversized={"grid": Grid(40_000, 1e-3)},
    ),
    Case(
        "RoughMirror-surface",
        disc,
        {"wavelength": 5e-7, "incidence": 0.3, "rms": 2e-8},
        fields(12, 15),
        linear=True,
        sample=RoughMirror.sample,
        aliased={"rms": 1e-6},
    ),
]
