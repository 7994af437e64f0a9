"""Free-space propagation against quadrature, direct sums and closed forms."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from scipy import special
from torch import Tensor

from tests.propagation.exact import direct_sum, error, gaussian, gaussian_beam, speckle
from torchoptics import Grid
from torchoptics.elements import AmplitudeGrating
from torchoptics.propagation import AngularSpectrum, Fraunhofer, FreeSpace, Fresnel, RayleighSommerfeld
from torchoptics.pupils import ApertureStop, Circle

from ._check import Check, reference

RED = 633e-9


def _stored_beams() -> Iterator[float]:
    for case in reference("gaussian_beam"):
        grid = Grid(128, case["waist"] / 8)
        field = AngularSpectrum(grid, case["wavelength"], case["distance"])(gaussian(grid, case["waist"]))
        columns = [64 + round(r / grid.spacing[1]) for r in case["r"]]
        yield error(field[64, columns], torch.tensor(case["real"]) + 1j * torch.tensor(case["imag"]))


def _followed_beam(waist: float) -> Iterator[float]:
    grid = Grid((64, 67), waist / 8)
    for ranges in np.geomspace(0.01, 1000, 16):
        distance, output = ranges * math.pi * waist**2 / RED, Grid(17, waist * math.hypot(1, ranges) / 3)
        field = FreeSpace(grid, RED, distance, output_grid=output)(gaussian(grid, waist))
        yield error(field, gaussian_beam(output, waist, RED, distance))


def _direct_sums() -> Iterator[Check]:
    coarse, fine = Grid((32, 37), 5e-5), Grid((32, 37), 3e-7)
    for name, layer in {
        "AngularSpectrum near the critical distance": AngularSpectrum(coarse, RED, 0.25),
        "Fresnel, transfer function": Fresnel(coarse, RED, 0.5, method="transfer_function"),
        "Fresnel, one step": Fresnel(coarse, RED, 0.5, output_grid=Grid(20, 1e-4), method="one_step"),
        "Fraunhofer, F = 0.0003": Fraunhofer(coarse, RED, 5e3, output_grid=Grid(20, 0.02)),
        "RayleighSommerfeld, same grid": RayleighSommerfeld(fine, RED, 3e-6),
        "RayleighSommerfeld, zoomed out to 45°": RayleighSommerfeld(
            fine, RED, 0.01, output_grid=Grid(20, 1e-3)
        ),
    }.items():
        field = speckle(layer.grid)
        exact = direct_sum(field, layer.grid, layer.output_grid, RED, layer.distance)
        yield Check(name, "direct Rayleigh-Sommerfeld sum", error(layer(field), exact), 1e-3)


def _behind_disc(output: Grid) -> Tensor:
    """The field 0.25 m behind a disc of radius 0.3 mm, in a Gaussian beam of waist 0.5 mm."""
    grid = Grid(320, 1e-5)
    beam = gaussian(grid, 5e-4)
    return FreeSpace(grid, RED, 0.25, output_grid=output)(beam - ApertureStop(grid, Circle(3e-4))(beam))


def _far_from_hole(output: Grid) -> Tensor:
    """The field 1000 km behind a hole of radius 6 mm."""
    grid = Grid(130, 1e-4)
    return Fraunhofer(grid, RED, 1e6, output_grid=output)(
        ApertureStop(grid, Circle(6e-3))(torch.ones(grid.shape))
    )


def checks() -> Iterator[Check]:
    yield Check("AngularSpectrum, Gaussian beams", "stored quadrature", max(_stored_beams()), 1e-4)
    for waist in (1e-6, 2e-4):
        name = f"FreeSpace, {waist * 1e6:g} µm waist, 0.01 to 1000 Rayleigh ranges"
        yield Check(name, "Hankel quadrature", max(_followed_beam(waist)), 1e-3)
    yield from _direct_sums()

    curvature = math.pi / (1j * RED * 0.25)
    rate = 5e-4**-2 + curvature
    spot = np.exp(2j * np.pi * 0.25 / RED - rate * 3e-4**2) * curvature / rate
    yield Check("Poisson's spot", "closed form", error(_behind_disc(Grid(1, 1e-6)), torch.tensor(spot)), 1e-3)

    output = Grid(40, 8.0)
    x = 2 * np.pi * 6e-3 * torch.hypot(*output.coordinates()).clamp(min=1e-12).numpy() / (RED * 1e6)
    airy = torch.tensor(abs(np.pi * 6e-3**2 / (RED * 1e6) * 2 * special.j1(x) / x))
    yield Check("Airy pattern, amplitude", "closed form", error(_far_from_hole(output).abs(), airy), 1e-3)

    grid = Grid((1, 64), 12.5e-6)
    ruling = AmplitudeGrating(grid, 2e-4).transmission()
    image = AngularSpectrum(grid, 500e-9, 2e-4**2 / 500e-9, boundary="periodic")(ruling)
    yield Check("Half Talbot image", "the grating, shifted", error(image, ruling.roll(8, -1)), 1e-3)


def figures(folder: Path) -> None:
    from matplotlib.figure import Figure

    line, period = Grid((1, 256), 4e-4 / 256), 2e-4
    ruling = AmplitudeGrating(line, period, profile="binary", duty_cycle=0.25).transmission()
    talbot = 2 * period**2 / RED
    carpet = AngularSpectrum(line, RED, np.linspace(0, talbot, 257), boundary="periodic")(ruling)[:, 0].T
    pictures = {
        "Poisson's spot": (_behind_disc(Grid(161, 1.25e-5)).abs() ** 2, (-1, 1, -1, 1), "x (mm)", "y (mm)"),
        "Talbot carpet": (carpet.abs() ** 2, (0, talbot * 1e3, -0.2, 0.2), "z (mm)", "x (mm)"),
        "Airy pattern (amplitude)": (_far_from_hole(Grid(161, 2.5)).abs(), (-200, 200) * 2, "x (m)", "y (m)"),
    }
    figure = Figure(figsize=(9.6, 3), layout="constrained")
    for axes, (title, (image, extent, x, y)) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
        axes.imshow(image, extent=extent, origin="lower", cmap="gray")
        axes.set(title=title, xlabel=x, ylabel=y, aspect="auto", box_aspect=1)
    figure.savefig(folder / "propagation.png", dpi=80)
