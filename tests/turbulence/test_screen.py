import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special
from torch.testing import assert_close

from tests.contract import seeded
from torchoptics import Grid, SamplingWarning, learnable
from torchoptics.pupils import fit_zernike
from torchoptics.turbulence import PhaseScreen, structure_function
from torchoptics.turbulence.von_karman import unit_psd


def squared_steps(screens, rows, columns):
    """The mean squared difference over a separation, for each screen."""
    height, width = screens.shape[-2:]
    step = screens[..., rows:, columns:] - screens[..., : height - rows, : width - columns]
    return step.double().square().mean((-2, -1))


def within_sampling_error(samples, expected, bias):
    error = samples.std(0) / math.sqrt(len(samples))
    return bool(((samples.mean(0) - expected).abs() <= 4 * error + bias * expected).all())


def test_the_structure_function_meets_the_reference(reference):
    for case in reference["von_karman_structure"]["cases"]:
        actual = structure_function(case["r"], case["r0"], outer_scale=case["outer_scale"])
        assert actual.tolist() == pytest.approx(case["value"], rel=1e-3)


@given(st.floats(-4, 2))
def test_kolmogorov_is_a_power_law(exponent):
    assert float(structure_function(10**exponent, 1.0)) == pytest.approx(
        6.8839 * 10 ** (exponent * 5 / 3), rel=1e-4
    )


@pytest.mark.parametrize("r", [0.002, 0.02, 0.3])
def test_the_inner_scale_against_quadrature(r):
    def integrand(f):
        psd = 0.022896 * (f * f + 0.25) ** (-11 / 6) * math.exp(-((2 * math.pi * f * 0.03 / 5.92) ** 2))
        return 4 * math.pi * f * psd * (1 - special.j0(2 * math.pi * f * r))

    expected = integrate.quad(integrand, 0, 200, limit=500)[0]
    assert float(structure_function(r, 1.0, outer_scale=2.0, inner_scale=0.03)) == pytest.approx(
        expected, rel=1e-4
    )


@pytest.mark.parametrize("grid", [Grid(128, 0.01), Grid((45, 96), (0.02, 0.01))])
@pytest.mark.parametrize(("widths", "inner"), [(0.5, 0), (2, 0), (30, 0), (math.inf, 0), (5, 0.04)])
def test_the_exact_expectation_of_the_screens(grid, widths, inner):
    outer, plan = widths * max(grid.extent), PhaseScreen(grid, 1.0, 5e-7)._plan()
    spectrum = plan.spectrum(unit_psd(*torch.tensor([outer, inner], dtype=torch.float64)))
    for rows, columns in ((1, 0), (0, 1), (1, 1), (1, -1)):
        last = min(n for n, used in zip(grid.shape, (rows, columns), strict=True) if used) * 3 // 4
        steps = torch.arange(1, last + 1, dtype=torch.float64)
        dy, dx = steps * rows * grid.spacing[0], steps * columns * grid.spacing[1]
        theory = structure_function(dy.hypot(dx), 1.0, outer_scale=outer, inner_scale=inner)
        assert_close(plan.structure(spectrum, dy, dx), theory, rtol=0.01, atol=0)


@pytest.mark.parametrize("outer", [0.2, math.inf])
def test_drawn_screens_have_that_structure_function(outer):
    screens = PhaseScreen(Grid((32, 41), 0.01), 0.1, 5e-7, outer_scale=outer).sample(1500, generator=seeded())
    for rows, columns in ((1, 0), (0, 1), (3, 3), (24, 0), (0, 30), (24, 24)):
        theory = structure_function(0.01 * math.hypot(rows, columns), 0.1, outer_scale=outer)
        assert within_sampling_error(squared_steps(screens, rows, columns), theory, 0.005)


def test_zernike_variances_are_nolls():
    grid = Grid(48, 1 / 46)
    screens = PhaseScreen(grid, 1.0, 5e-7).sample(2000, generator=seeded())
    variances = fit_zernike(screens, grid, 0.5, 21)[:, 1:15].double() ** 2
    by_order = torch.stack([part.mean(1) for part in variances.split([2, 3, 4, 5], 1)], 1)
    assert within_sampling_error(by_order, torch.tensor([0.4489, 0.02322, 0.006191, 0.002454]), 0.01)


def test_the_same_state_gives_the_same_screens_in_either_form():
    screen = PhaseScreen(Grid((9, 12), 0.01), r0=0.1, outer_scale=25.0, wavelength=500e-9)
    screens = screen.sample(3, generator=seeded())
    assert screens.shape == (3, 9, 12) and torch.equal(screens, screen.sample(3, generator=seeded()))
    noise, field = screen.sample_noise(3, generator=seeded()), torch.ones(3, 2, 9, 12)
    assert_close(screen.phase(noise), screens)
    expected = torch.exp(1j * screens)[:, None].expand(3, 2, 9, 12)
    for keywords in ({"draw": noise}, {"draw": screens}, {"generator": seeded()}):
        assert_close(screen(field, **keywords), expected)
    assert_close(screen.phase(noise, r0=0.2), screens * 2 ** (-5 / 6))


def test_all_wavelengths_see_the_same_air():
    screen = PhaseScreen(Grid(8, 0.01), 0.3, [500e-9, 1000e-9], reference_wavelength=500e-9)
    for shape in ((8, 8), (2, 8, 8), (3, 2, 8, 8)):
        blue, red = screen(torch.ones(shape)).unbind(-3)
        assert_close(red**2, blue)
    air = screen.sample(3)
    assert screen.phase(air).shape == (3, 2, 8, 8)
    assert_close(screen.phase(air)[:, 1], 2 * math.pi * screen.optical_path(air) / 1e-6)


def test_r0_and_the_outer_scale_can_be_fitted_to_a_screen():
    truth = PhaseScreen(Grid(12, 0.02), 0.1, 5e-7, outer_scale=0.5).double()
    noise = truth.sample_noise(generator=seeded())
    model = PhaseScreen(truth.grid, learnable(0.15), 5e-7, outer_scale=learnable(0.7, bounds=(0, None)))
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=30, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        loss = (model.phase(noise) - truth.phase(noise)).square().mean()
        loss.backward()
        return loss

    optimiser.step(closure)
    assert (float(model.r0), float(model.outer_scale)) == pytest.approx((0.1, 0.5), rel=1e-2)


def test_frozen_flow_moves_one_air_by_parts_of_a_sample():
    screen = PhaseScreen(Grid((20, 45), 0.01), 0.1, 5e-7).double()
    frames = screen.flow([0.0, 1.0, 0.25, 1.25, 1e-4], (0.03, -0.3), generator=seeded())
    for before, after in (frames[:2], frames[2:4]):
        change = after[3:, :-30] - before[:-3, 30:]
        assert float(change.std()) < 1e-6 * float(before.std())
    assert 0 < float((frames[4] - frames[0]).std()) < 0.005
    assert_close(screen.flow([1.25], (0.03, -0.3), generator=seeded())[0], frames[3])


def test_frozen_flow_keeps_its_statistics_and_does_not_repeat():
    screen = PhaseScreen(Grid(32, 0.01), 0.1, 5e-7, outer_scale=1.0)
    frames = screen.flow(np.arange(150.0), (0.0, 1.28), generator=seeded())  # Whole tiles of the finest band.
    for rows, columns in ((1, 0), (0, 1), (4, 4), (0, 24)):
        theory = structure_function(0.01 * math.hypot(rows, columns), 0.1, outer_scale=1.0)
        assert within_sampling_error(squared_steps(frames, rows, columns), theory, 0.02)
    alike = torch.corrcoef(frames.diff(n=2).flatten(1)) - torch.eye(150)
    assert float(alike.abs().max()) < 0.25


def test_frozen_flow_is_differentiable():
    screen = PhaseScreen(Grid((3, 4), 0.01), 0.1, 5e-7)

    def frames(wind, r0, outer):
        return screen.flow([0.3], wind, 2, generator=seeded(), r0=r0, outer_scale=outer)

    start = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in ([0.1, 0.2], [0.1, 0.2], 3.0)]
    assert frames(*start).shape == (2, 2, 1, 3, 4)
    assert torch.autograd.gradcheck(frames, start, fast_mode=True)


def test_mistakes_are_named():
    screen = PhaseScreen(Grid(8, 0.01), 0.1, 5e-7)
    for r0 in (0.0, -0.1):
        with pytest.raises(ValueError, match=r"r0=.*above 0"):
            PhaseScreen(screen.grid, r0, 5e-7)
    with pytest.raises(ValueError, match="reference_wavelength"):
        PhaseScreen(screen.grid, 0.1, [5e-7, 6e-7])
    with pytest.raises(ValueError, match="sample_noise"):
        screen.phase(screen.sample(), r0=0.2)
    with pytest.raises(TypeError, match="phase"):
        screen.sample(wavelength=1e-6)
    with pytest.raises(ValueError, match="draw must be"):
        screen.phase(torch.zeros(7, 7))
    with pytest.raises(ValueError, match="one for each sample"):
        screen(torch.ones(3, 8, 8), draw=screen.sample(2))
    with pytest.warns(SamplingWarning, match="spacing"):
        screen(torch.ones(8, 8), wavelength=1e-7)


def test_given_screens_are_judged_by_their_own_strength():
    grid, field = Grid((33, 40), 0.05), torch.ones(33, 40)
    mild, harsh = (PhaseScreen(grid, r0, 5e-7) for r0 in (0.1, 0.01))
    harsh(field, draw=mild.sample(generator=seeded(), r0=0.3))
    mild(field, draw=mild.sample(8, generator=seeded()))
    with pytest.warns(SamplingWarning, match="r0 is 0.0[01]"):
        mild(field, draw=harsh.sample(generator=seeded()))
    with pytest.raises(TypeError, match=r"len\(field\)"):
        mild.sample(field)
