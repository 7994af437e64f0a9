import math

import pytest
import torch
from torch.testing import assert_close

from tests.contract import seeded
from torchoptics import Grid, SamplingWarning
from torchoptics.pupils import Pupil
from torchoptics.turbulence import SplitStep, Turbulence, optimal_apodization

GRID = Grid((63, 64), 4e-3)
LINK = {"wavelength": 1e-6, "distance": 1e3}
DISCS = {"pupil_radius": 0.05, "target_radius": 0.015}


def delivered(field, medium=None, draw=None):
    target = Pupil()(GRID, 0.015, 1e-6).real
    arrived = SplitStep(GRID, **LINK, medium=medium)(field.cfloat(), draw=draw)
    return (arrived.abs() ** 2 * target).sum((-2, -1)) * GRID.cell_area


@pytest.mark.parametrize("grid", [Grid(64, 1e-3), Grid((33, 50), (1.5e-3, 1e-3))])
def test_the_vacuum_fractions_meet_the_reference(reference, grid):
    cases = reference["apodization"]["cases"]
    radii = [case["c"] * 1e-3 / (2 * math.pi * 0.02) for case in cases]
    best = optimal_apodization(grid, **LINK, pupil_radius=0.02, target_radius=radii)
    assert best.fraction.tolist() == pytest.approx([case["fraction"] for case in cases], abs=1e-3)


def test_the_field_delivers_its_fraction_and_a_clear_frozen_medium_is_vacuum():
    best = optimal_apodization(GRID, **LINK, pupil_radius=0.03, target_radius=0.015)
    assert float(delivered(best.field)) == pytest.approx(float(best.fraction), abs=0.005)
    frozen = optimal_apodization(
        GRID, **LINK, pupil_radius=0.03, target_radius=0.015, medium=torch.zeros(1, 63, 64)
    )
    assert_close(frozen.field, best.field, atol=0.01 * float(best.field.abs().max()), rtol=0)


def test_in_turbulence_each_optimum_wins_its_own_game():
    air = Turbulence(3e-14, slices=5)
    ensemble, vacuum = (optimal_apodization(GRID, **LINK, **DISCS, medium=medium) for medium in (air, None))
    y, x = GRID.coordinates()
    uniform = (
        Pupil()(GRID, 0.05, 1e-6) * torch.exp(-1j * math.pi * (y**2 + x**2) / 1e-3) / (math.pi**0.5 * 0.05)
    )
    draws = SplitStep(GRID, **LINK, medium=air).sample((150, 1), generator=seeded())
    scores = delivered(torch.stack([ensemble.field, vacuum.field, uniform]), air, draws)
    assert float(scores[:, 0].mean()) == pytest.approx(
        float(ensemble.fraction), abs=4 * float(scores[:, 0].std()) / 150**0.5
    )
    assert (scores[:, 0].mean() >= scores[:, 1:].mean(0)).all()
    frozen = optimal_apodization(GRID, **LINK, **DISCS, medium=air, draw=draws[:2, 0])
    assert_close(delivered(frozen.field, air, draws[:2, 0]), frozen.fraction.float(), atol=1e-4, rtol=0)
    assert (frozen.fraction > scores[:2].amax(1)).all()


def test_the_frozen_optimum_is_the_top_singular_value():
    grid, air = Grid((15, 16), 6e-3), Turbulence(1e-13, slices=3)
    link = SplitStep(grid, 1e-6, 200.0, air).double()
    draw = link.sample(generator=seeded())
    pupil, target = (Pupil().double()(grid, radius, 1e-6).sqrt() for radius in (0.03, 0.006))
    matrix = (link(torch.eye(240).view(-1, 15, 16) * pupil, draw=draw[None]) * target).flatten(1)
    best = optimal_apodization(grid, 1e-6, 200.0, 0.03, 0.006, medium=air, draw=draw)
    assert float(best.fraction) == pytest.approx(float(torch.linalg.svdvals(matrix)[0] ** 2), abs=1e-6)


def test_the_mean_field_kernel_holds_only_in_very_weak_turbulence():
    air = Turbulence([1e-18, 1e-14], outer_scale=0.5)
    full = optimal_apodization(GRID, **LINK, **DISCS, medium=air).fraction
    with pytest.warns(SamplingWarning, match="drops the scattered light, here 99%"):
        mean = optimal_apodization(GRID, **LINK, **DISCS, medium=air, kernel="mean_field").fraction
    optimal_apodization(GRID, **LINK, **DISCS, medium=Turbulence(1e-18, outer_scale=0.5), kernel="mean_field")
    variance = 0.0863 * 0.5 ** (5 / 3) * 0.4234 * (2 * math.pi / 1e-6) ** 2 * 1e-14 * 1e3
    assert float(mean[1] / mean[0]) == pytest.approx(math.exp(-variance), rel=0.01)
    assert float(full[0] - mean[0]) == pytest.approx(0, abs=1e-3) and full[1] > 10 * mean[1]


def test_the_fraction_is_differentiable():
    def fraction(a, b, cn2):
        air = Turbulence(1e-14 * cn2, slices=2)
        return optimal_apodization(
            Grid(16, 4e-3), **LINK, pupil_radius=a / 50, target_radius=b / 50, medium=air
        ).fraction

    start = [torch.ones((), dtype=torch.float64, requires_grad=True) for _ in range(3)]
    assert torch.autograd.gradcheck(fraction, start, eps=1e-4, atol=1e-4, fast_mode=True)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="does not fit"):
        optimal_apodization(GRID, **LINK, pupil_radius=0.2, target_radius=0.01)
    with pytest.raises(ValueError, match="random medium"):
        optimal_apodization(GRID, **LINK, **DISCS, kernel="mean_field")
    with pytest.warns(SamplingWarning, match="angles"):
        optimal_apodization(GRID, **LINK, pupil_radius=0.02, target_radius=0.2)
