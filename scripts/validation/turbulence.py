"""Turbulence against closed forms, Monte Carlo and hcipy."""

import importlib.util
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchoptics import Grid
from torchoptics.instruments import Telescope
from torchoptics.pupils import zernike_basis
from torchoptics.turbulence import (
    Atmosphere,
    PhaseScreen,
    Rytov,
    SplitStep,
    TimeReversal,
    Turbulence,
    optimal_apodization,
    structure_function,
)
from torchoptics.turbulence.von_karman import unit_psd

from ._check import Check, reference

RYTOV_PER_CN2 = 1.23 * (2 * math.pi / 1e-6) ** (7 / 6) * 1e3 ** (11 / 6)  # At 1 µm over 1 km.
NOLL = [0.4489] * 2 + [0.02322] * 3 + [0.006191] * 4 + [0.002454] * 5


def seeded() -> torch.Generator:
    return torch.Generator().manual_seed(0)


def worst(actual: Tensor, expected: Tensor | list[float]) -> float:
    return float((actual / torch.as_tensor(expected) - 1).abs().max())


def screen_error() -> float:
    """The exact expectation of 128² screens, from the power of each wave."""
    plan, steps = PhaseScreen(Grid(128, 1.0), 1.0, 5e-7)._plan(), torch.arange(1.0, 97, dtype=torch.float64)
    errors = []
    for outer in (64, 128, 512, 1e4, 1e7, math.inf):
        spectrum = plan.spectrum(unit_psd(*torch.tensor([outer, 0], dtype=torch.float64)))
        for y, x in ((1, 0), (0, 1), (1, 1), (1, -1)):
            theory = structure_function(steps * math.hypot(y, x), 1.0, outer_scale=outer)
            errors.append(worst(plan.structure(spectrum, y * steps, x * steps), theory))
    return max(errors)


def noll_error() -> float:
    """A screen is linear in its noise, so a coefficient's variance is the squared norm of its gradient."""
    grid = Grid(128, 1 / 126)
    screen, basis = PhaseScreen(grid, 1.0, 5e-7).double(), zernike_basis(grid, 0.5, 15).flatten(1)
    noise = screen.sample_noise(14, generator=seeded()).requires_grad_()
    (screen.phase(noise).flatten(1) * torch.linalg.pinv(basis).T[1:]).sum().backward()
    return worst(noise.grad.square().sum(1), NOLL)


def fried_error(exposure: str) -> float:
    grid = Grid(64, 2.4e-7)
    telescope = Telescope(grid, 5e-7, 1.0, atmosphere=Atmosphere(0.25, exposure=exposure), pupil_samples=64)
    draw = telescope.sample(torch.zeros(500, 64, 64), generator=seeded())
    otf = (
        telescope.otf()
        if draw is None
        else torch.cat([telescope.otf(draw=d) for d in draw.split(50)]).mean(0)
    )
    t = (5e-7 * torch.hypot(*grid.frequencies())).clamp(max=1)
    theory = 2 / math.pi * (t.acos() - t * (1 - t**2).sqrt()) * torch.exp(-3.44 * (t / 0.25) ** (5 / 3))
    return float((otf - theory).abs().max())


def hcipy_error() -> float | None:
    if importlib.util.find_spec("hcipy") is None:
        return None
    import hcipy

    r = np.geomspace(0.01, 10, 20)
    theirs = hcipy.phase_structure_function_von_karman(0.1, 25.0)(
        hcipy.CartesianGrid(hcipy.UnstructuredCoords([r, 0 * r]))
    )
    return worst(structure_function(r, 0.1, outer_scale=25.0), np.asarray(theirs).tolist())


def scintillation(rytov: float, grid: Grid, samples: int) -> float:
    air = Turbulence(rytov / RYTOV_PER_CN2, slices=max(10, math.ceil((11 * rytov) ** (6 / 11))))
    link = SplitStep(grid, 1e-6, 1e3, air, boundary="periodic")
    return float(link(torch.ones(samples, *grid.shape), generator=seeded()).abs().pow(4).mean()) - 1


def rytov_checks() -> Iterator[Check]:
    grid, options = Grid(48, 4e-3), {"boundary": "periodic", "equation": "parabolic"}
    rytov, steps = (kind(grid, 1e-6, 1e3, Turbulence(1e-15), **options) for kind in (Rytov, SplitStep))
    field, volume = (
        torch.ones(48, 48, dtype=torch.float64),
        steps.volume(steps.sample(generator=seeded()).double()),
    )
    full, half = (
        (rytov(field, medium=s * volume) - steps(field, medium=s * volume)).norm() for s in (0.5, 0.25)
    )
    yield Check("Rytov field", "order 2 of its gap to split-step", abs(math.log2(full / half) - 2), 0.05)
    a, b = [0, 0.01, -0.02], [900, -0.015, 0.005]
    helmholtz = Rytov(grid, 1e-6, 1e3, volume)
    yield Check(
        "Rytov Green's function", "reciprocity", worst(helmholtz.green(a, b), helmholtz.green(b, a)), 1e-9
    )
    fields = steps(torch.ones(100, 48, 48), generator=seeded())
    mean = rytov.mean(field, at=[(0, 0)]).field
    yield Check("Closed-form mean field", "100 split-step draws", worst(fields.mean(), mean), 0.02)


def checks() -> Iterator[Check]:
    cases = reference("von_karman_structure")
    error = max(
        worst(structure_function(c["r"], c["r0"], outer_scale=c["outer_scale"]), c["value"]) for c in cases
    )
    yield Check("Von Kármán structure function", "quadrature", error, 1e-3)
    yield Check("Von Kármán structure function", "hcipy", hcipy_error(), 1e-3)
    yield Check("Phase screens, 1 to 96 of 128 samples", "structure function", screen_error(), 0.02)
    yield Check("Phase screens, Zernike variances 2 to 15", "Noll", noll_error(), 0.02)
    yield Check("Long exposure", "Fried's transfer function", fried_error("long"), 3e-3)
    yield Check("Mean of 500 short exposures", "Fried's transfer function", fried_error("short"), 0.06)
    weak = scintillation(0.05, Grid(128, 3e-3), 16)
    yield Check("Split-step scintillation at 0.05", "Rytov variance", abs(weak / 0.05 - 1), 0.1)
    yield from rytov_checks()
    cases = reference("apodization")
    best = optimal_apodization(
        Grid(64, 1e-3), 1e-6, 1e3, 0.02, [c["c"] * 1e-3 / (2 * math.pi * 0.02) for c in cases]
    )
    error = float((best.fraction - torch.tensor([c["fraction"] for c in cases])).abs().max())
    yield Check("Optimal apodization", "Slepian's eigenvalues", error, 3e-3)


def figures(folder: Path) -> None:
    from matplotlib.figure import Figure

    grid = Grid(160, 2e-3)
    y, x = grid.coordinates()
    source = torch.exp(-(y**2 + x**2) / 2.5e-3**2).float()
    mirror = TimeReversal(SplitStep(grid, 1e-6, 1e3, Turbulence(5e-13, slices=20)), radius=0.03)
    air, other = mirror.sample(2, generator=seeded())
    spots = {
        "Vacuum": mirror(source, medium=None),
        "Back through the same air": mirror(source, draw=air),
        "Back through other air": mirror(source, draw=air, return_draw=other),
    }
    figure = Figure(figsize=(10, 2.6), layout="constrained")
    *panels, cut = figure.subplots(1, 4)
    for panel, (title, spot) in zip(panels, spots.items(), strict=True):
        peak = (spot if title == "Vacuum" else spots["Back through the same air"]).abs().max() ** 2
        panel.imshow(spot[60:101, 60:101].abs() ** 2 / peak, cmap="magma", vmax=1, extent=(-41, 41, 41, -41))
        panel.set(title=title, xlabel="mm")
    lines = {
        "vacuum": spots["Vacuum"],
        "one draw": spots["Back through the same air"],
        "mean field": mirror.mean_field(source),
    }
    for label, spot in lines.items():
        cut.plot(x[0, 65:96] * 1e3, (spot[80, 65:96] / spot[80, 80]).abs() ** 2, label=label)
    cut.set(title="Intensity over its peak", xlabel="mm")
    cut.legend(fontsize=7)
    figure.savefig(folder / "turbulence-time-reversal.png", dpi=80)

    figure = Figure(figsize=(10, 2.6), layout="constrained")
    short, long, field, curve = figure.subplots(1, 4)
    sky, stars = Grid(96, 2.5e-7), torch.zeros(96, 96)
    stars[16::32, 16::32] = 1
    layers = {"heights": [0, 3e4], "weights": [0.2, 0.8], "outer_scale": 25.0}
    for panel, title, image in (
        (
            short,
            "Short exposure, D/r0 = 7",
            Telescope(sky, 5e-7, 1.0, atmosphere=Atmosphere(1 / 7)).psf(generator=seeded()),
        ),
        (
            long,
            "Long exposure",
            Telescope(sky, 5e-7, 1.0, atmosphere=Atmosphere(1 / 7, exposure="long")).psf(),
        ),
        (
            field,
            "Nine stars, D/r0 = 4",
            Telescope(sky, 5e-7, 1.0, atmosphere=Atmosphere(0.25, **layers))(stars, generator=seeded()),
        ),
    ):
        panel.imshow(image.clamp(min=0).sqrt(), cmap="magma")
        panel.set(title=title, xticks=[], yticks=[])
    variances = [0.05, 0.2, 0.7, 2, 5, 12, 25]
    indices = [scintillation(v, Grid(256, 1.7e-3), 1) for v in variances]
    curve.loglog(variances, indices, "o-", label="split-step")
    curve.loglog([0.05, 3], [0.05, 3], "--", label="Rytov")
    curve.set(title="Scintillation index", xlabel="Rytov variance")
    curve.legend(fontsize=7)
    figure.savefig(folder / "turbulence-seeing.png", dpi=80)
