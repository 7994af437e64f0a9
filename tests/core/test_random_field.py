import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.contract import seeded
from torchoptics import Grid
from torchoptics.core.random_field import RandomField


def slanted(size):
    """A PSD of unit variance whose axes are turned against the grid's, with its covariance."""

    def psd(fy, fx):
        return 2 * size**2 * torch.exp(-math.pi * size**2 * ((fy + fx) ** 2 + 4 * fx**2))

    def covariance(y, x):
        return torch.exp(-math.pi / size**2 * (y**2 + (x - y) ** 2 / 4))

    return psd, covariance


def exact_covariance(plan, psd):
    """A field is linear in its noise, so unit vectors of noise give its covariance with no sampling error."""
    fields = plan.field(plan.spectrum(psd, dtype=torch.float64), torch.eye(plan.size)).flatten(1)
    return fields.T @ fields


def separations(grid):
    y, x = (c.expand(grid.shape).flatten() for c in grid.coordinates())
    return y[:, None] - y, x[:, None] - x


@pytest.mark.parametrize(("shape", "size"), [((9, 12), 1.0), ((12, 7), 3.0), ((8, 8), 40.0)])
def test_the_covariance_is_the_transform_of_the_psd(shape, size):
    grid, (psd, covariance) = Grid(shape, (1.0, 0.8)), slanted(size)
    plan = RandomField(grid, fold=True, padding=2)
    actual, (dy, dx) = exact_covariance(plan, psd), separations(grid)
    assert_close(actual, covariance(dy, dx), atol=5e-3, rtol=0)
    spectrum = plan.spectrum(psd, dtype=torch.float64)
    assert_close(plan.variance(spectrum), actual[0, 0])
    assert_close(plan.structure(spectrum, dy[0], dx[0]), 2 * (actual[0, 0] - actual[0]))


@given(st.integers(1, 9), st.integers(1, 9))
def test_white_noise_on_a_bare_lattice_is_uncorrelated(rows, columns):
    plan = RandomField(Grid((rows, columns), (2.0, 3.0)), padding=1, split=False)
    actual = exact_covariance(plan, lambda fy, fx: torch.tensor(6.0))
    assert_close(actual, torch.eye(rows * columns, dtype=torch.float64))


@pytest.mark.parametrize("shape", [(64, 64), (33, 150), (1, 100)])
def test_a_power_law_of_infinite_variance_has_its_structure_function(shape):
    plan = RandomField(Grid(shape, 1.0), fold=True, piston=False)
    spectrum = plan.spectrum(lambda fy, fx: (fy**2 + fx**2) ** -1.5)
    dx = torch.arange(1, 0.75 * shape[1], dtype=torch.float64)
    dy = (dx * (shape[0] - 1) / shape[1]).round()
    assert_close(plan.structure(spectrum, dy, dx), 8 * math.pi**2 * dy.hypot(dx), rtol=0.01, atol=0)


def test_single_precision_survives_an_infinite_variance():
    plan, psd = RandomField(Grid(32, 1.0), piston=False), lambda fy, fx: (fy**2 + fx**2) ** -1.9
    noise = plan.noise((3,), seeded())
    wide = plan.field(plan.spectrum(psd, dtype=torch.float64), noise)
    assert_close(plan.field(plan.spectrum(psd), noise).double(), wide, rtol=0, atol=1e-5 * wide.abs().max())


@pytest.mark.parametrize("piston", [True, False])
def test_shifts_offsets_and_points_belong_to_one_field(piston):
    plan = RandomField(Grid((10, 13), (1.0, 0.5)), piston=piston)
    spectrum, noise = plan.spectrum(slanted(2.0)[0], dtype=torch.float64), plan.noise((2,), seeded())

    def at(y, x):
        return plan.field(spectrum, noise, tuple(torch.tensor([y, x], dtype=torch.float64)))

    assert_close(at(2.0, 1.5)[:, :-2, :-3], plan.field(spectrum, noise)[:, 2:, 3:])
    moved = RandomField(Grid((10, 13), (1.0, 0.5), (0.3, -0.2)), piston=piston)
    assert_close(moved.field(spectrum, noise), at(0.3, -0.2))
    y, x = (c.flatten() for c in moved.grid.coordinates())
    assert_close(plan.at(spectrum, noise, y, x), at(0.3, -0.2))


def test_a_batched_band_has_finite_right_gradients():
    plan = RandomField(Grid((6, 7), 1.0), fold=True)
    noise = plan.noise((3, 1), seeded())

    def field(level):
        def band(fy, fx):
            return level[:, None, None] * (fy.hypot(fx) < 0.3)

        return plan.field(plan.spectrum(band, dtype=torch.float64), noise)

    level = torch.tensor([1.0, 4.0], dtype=torch.float64, requires_grad=True)
    assert_close(field(level)[:, 1], 2 * field(level)[:, 0])
    assert torch.autograd.gradcheck(field, level, fast_mode=True)


def test_wrong_noise_and_huge_plans_are_refused():
    plan = RandomField(Grid(8, 1.0))
    with pytest.raises(ValueError, match=str(plan.size)):
        plan.field(plan.spectrum(slanted(1.0)[0]), torch.zeros(8, 8))
    with pytest.raises(ValueError, match="set_array_limit"):
        RandomField(Grid(10**5, 1.0))
