"""An ordinary focus agrees with the same one at twice the sampling, or warns."""

import numpy as np
import torch
from hypothesis import given, settings

from tests.watching import between, gap, set_ups, watched
from torchoptics import Grid
from torchoptics.focus import Astigmatic, DoubleHelix, Emitters, FocusPSF, FreeDipole, GibsonLanni, Vortex
from torchoptics.instruments import Microscope
from torchoptics.pupils import Pupil


def objective(rng):
    index = float(rng.choice([1.0, 1.33, 1.515]))
    na, wavelength = index * rng.uniform(0.2, 0.97), rng.uniform(400e-9, 700e-9)
    options = {"wavelength": wavelength, "na": na, "immersion_index": index}
    if index > 1.4 and rng.random() < 0.6:
        options["layers"] = GibsonLanni(between(rng, 1e-7, 3e-5), 1.33, fresnel=bool(rng.integers(2)))
    options["mask"] = [None, None, Vortex(2), Astigmatic(between(rng, 2e-8, 3e-7)), DoubleHelix(3)][
        rng.integers(5)
    ]
    y, x = np.meshgrid(*[np.linspace(-1, 1, int(rng.integers(8, 100)))] * 2, indexing="ij")
    pupils = [
        None,
        Pupil({11: between(rng, 1e-8, 3e-7)}),
        Pupil(rng.normal(size=15) * between(rng, 1e-8, 1e-7)),
        Pupil(phase=between(rng, 1, 20) * (y**3 + x**3)),
    ]
    grid = Grid(rng.integers(12, 40, 2).tolist(), between(rng, 0.1, 0.6) * wavelength / na)
    return grid, options | {"pupil": pupils[rng.integers(4)]}, wavelength * index / na**2


@settings(max_examples=6)
@given(set_ups)
def test_the_pupil_of_a_focus(rng):
    grid, options, depth_of_field = objective(rng)
    options["z"] = (rng.uniform(-8, 8, 2) * depth_of_field).tolist()
    psf = FocusPSF(grid, **options)
    ours, warned = watched(psf)
    route = psf._route(psf.resolve())
    samples = round(2 / route._cell) if hasattr(route, "_cell") else route._ring_nodes
    assert warned or gap(ours, FocusPSF(grid, **options, pupil_samples=2 * samples)()) < 5e-3


@settings(max_examples=6)
@given(set_ups)
def test_the_window_and_pixels_of_emitters(rng):
    grid, options, depth_of_field = objective(rng)
    positions = rng.uniform(-0.5, 0.5, (2, 3)) * [0, *grid.extent] + [
        rng.uniform(0, 3) * depth_of_field,
        0,
        0,
    ]
    ours, warned = watched(Emitters(FocusPSF(grid, **options, polarization=FreeDipole()), positions))
    step = grid.spacing[0] / 2
    finer = Grid([2 * n for n in grid.shape], step, [(n % 2 - 0.5) * step for n in grid.shape])
    right = Emitters(FocusPSF(finer, **options, polarization=FreeDipole()), positions, window=200)()
    assert warned or gap(ours, 4 * torch.nn.functional.avg_pool2d(right[None], 2)[0]) < 1e-2


def test_a_pupil_that_a_microscope_has_sampled_gives_the_same_focus():
    grid, shared, own = Grid(16, 1e-7), Pupil({6: 50e-9}), Pupil({6: 50e-9})
    Microscope(grid, 600e-9, 0.5, pupil=shared, pupil_samples=96).psf()
    first, second = (FocusPSF(grid, 600e-9, 0.5, pupil=pupil, pupil_samples=96)() for pupil in (shared, own))
    assert torch.equal(first, second)
