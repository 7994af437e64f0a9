"""Sources and thin elements against closed forms and propagation."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from scipy import special

from tests.propagation.exact import error, gaussian
from torchoptics import Grid
from torchoptics.elements import (
    GaussianBeam,
    HermiteGaussBeam,
    LaguerreGaussBeam,
    PhaseGrating,
    PhaseMask,
    Polarizer,
    ThinLens,
    WavePlate,
    polarize,
    stokes,
)
from torchoptics.propagation import FreeSpace

from ._check import Check

RED, WAIST, GRID = 633e-9, 1e-3, Grid((96, 99), 1.25e-4)


def _modes() -> dict[str, GaussianBeam | HermiteGaussBeam | LaguerreGaussBeam]:
    return {
        "Gaussian": GaussianBeam(GRID, RED, WAIST),
        "Hermite-Gauss (1, 3)": HermiteGaussBeam(GRID, RED, WAIST, (1, 3)),
        "Laguerre-Gauss (1, 2)": LaguerreGaussBeam(GRID, RED, WAIST, radial=1, azimuthal=2),
    }


def checks() -> Iterator[Check]:
    for name, beam in _modes().items():
        moved = FreeSpace(GRID, RED, 3.0)(beam())
        yield Check(f"{name} beam", "its waist, propagated", error(beam(distance=3.0), moved), 1e-4)

    focus, output = RED * 3.0 / (math.pi * WAIST), Grid(32, 1e-4)
    spot = FreeSpace(GRID, RED, 3.0, output_grid=output)(ThinLens(GRID, RED, 3.0)(gaussian(GRID, WAIST)))
    expected = WAIST / focus * gaussian(output, focus).abs()
    yield Check("ThinLens, focal spot", "closed form", error(spot.abs(), expected), 1e-4)

    line, m = Grid((1, 400), 1e-6), np.arange(-5, 6)
    ramp = 2 * math.pi * (torch.arange(400.0)[None] + 0.25) / 400
    for name, element, source, orders in (
        ("Sinusoidal phase grating", PhaseGrating(line, 4e-4, 2.4), "Bessel functions", special.jv(m, 1.2)),
        ("Four-level ramp", PhaseMask(line, ramp, levels=4), "closed form", np.sinc(m / 4) * (m % 4 == 1)),
    ):
        found = torch.fft.fft(element.transmission()[0], norm="forward")[m].abs()
        yield Check(f"{name}, orders", source, error(found, torch.tensor(abs(orders))), 1e-4)

    point, angle = Grid(1, 1e-6), torch.linspace(0, 3, 31)
    light = Polarizer(point, math.pi / 2)(WavePlate(point, 1.1, angle)(polarize(torch.ones(1, 1), "x")))
    leak = (torch.sin(2 * angle) * math.sin(0.55)) ** 2
    yield Check(
        "WavePlate between crossed polarizers", "closed form", error(stokes(light)[:, 0, 0, 0], leak), 1e-5
    )


def figures(folder: Path) -> None:
    from matplotlib.colors import hsv_to_rgb
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.4, 3), layout="constrained")
    for axes, (name, beam) in zip(figure.subplots(1, 3), _modes().items(), strict=True):
        field = beam()[20:77, 21:78].numpy()
        hue, value = np.angle(field) / (2 * np.pi) % 1, abs(field) / abs(field).max()
        colours = hsv_to_rgb(np.stack([hue, np.full_like(hue, 0.8), value], -1))
        axes.imshow(colours, extent=(-3.5625, 3.5625) * 2, origin="lower")
        axes.set(title=name, xlabel="x (mm)", ylabel="y (mm)")
    figure.savefig(folder / "modes.png", dpi=80)
