import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from torch import nn
from torch.testing import assert_close

from tests.propagation.exact import error, gaussian
from torchoptics import Grid, SamplingWarning
from torchoptics.elements import (
    AmplitudeGrating,
    AmplitudeMask,
    HeightMask,
    PhaseGrating,
    PhaseMask,
    ThinLens,
)
from torchoptics.propagation import FreeSpace

RED, LINE = 633e-9, Grid((1, 400), 1e-6)


def orders(grating, *which):
    """The amplitudes of the orders of a grating with one period across LINE."""
    return torch.fft.fft(torch.fft.ifftshift(grating.transmission()[0]), norm="forward")[list(which)]


@pytest.mark.parametrize("index", [1.0, 1.5])
def test_a_lens_focuses_a_beam_on_its_own_axis(index):
    grid, waist, focal_length, centre = Grid((81, 96), (3e-5, 2.5e-5)), 3e-4, 0.3, (1e-4, -5e-5)
    lens = ThinLens(grid, RED, focal_length, centre=centre, medium_index=index)
    output = Grid((15, 18), 4e-5, centre)
    field = FreeSpace(grid, RED, focal_length, output_grid=output, medium_index=index)(
        lens(gaussian(grid, waist))
    )
    focus = RED / index * focal_length / (math.pi * waist)
    assert error(field.abs(), waist / focus * gaussian(output, focus, centre).abs()) < 1e-4


def test_a_lens_warns_just_when_its_edge_aliases():
    grid = Grid((10, 40), 1e-5)
    least = 40 * 1e-10 / RED
    assert_close(ThinLens(grid, RED, math.inf).transmission(), torch.ones(grid.shape) + 0j)
    ThinLens(grid, RED, -least).transmission()
    with pytest.warns(SamplingWarning, match=f"{least:.3g} m"):
        ThinLens(grid, RED, 0.98 * least).transmission()


@given(st.floats(-20, 20), st.floats(-4, 4), st.integers(2, 256))
def test_phase_elements_are_lossless(phase, angle, levels):
    grid = Grid((6, 9), 1e-6)
    relief = phase * torch.linspace(0, 1, 54).reshape(grid.shape)
    for element in (
        PhaseMask(grid, relief, levels=levels),
        HeightMask(grid, RED, relief * 1e-6, abbe_number=40),
        PhaseGrating(grid, 3e-5, phase, angle=angle),
    ):
        assert_close(element.transmission().abs(), torch.ones(grid.shape))


@pytest.mark.parametrize("levels", [2, 4, 8])
def test_a_quantised_ramp_has_the_known_efficiency(levels):
    ramp = 2 * math.pi * (torch.arange(400.0)[None] + 0.25) / 400
    assert float(orders(PhaseMask(LINE, ramp, levels=levels), 1).abs()) == pytest.approx(
        np.sinc(1 / levels), rel=1e-4
    )


def test_rounding_lets_gradients_through():
    grid, values = Grid((1, 4), 1e-6), nn.Parameter(torch.tensor([[-0.2, 0.3, 0.6, 1.4]]))
    transmission = AmplitudeMask(grid, values, levels=3).transmission()
    transmission.real.sum().backward()
    assert transmission.real.tolist() == [[0, 0.5, 0.5, 1]] and values.grad.tolist() == [[1] * 4]
    stepped = HeightMask(grid, RED, values * RED, index=1.5, levels=3, max_height=RED)
    assert_close(stepped.transmission(), torch.tensor([[1, 1j, 1j, -1]]))


def test_mask_pixels_may_be_larger_than_samples():
    pixels = torch.rand(2, 3, generator=torch.Generator().manual_seed(0))
    assert_close(
        AmplitudeMask(Grid((4, 9), 1e-6), pixels)(torch.ones(4, 9)).real, pixels.kron(torch.ones(2, 3))
    )
    with pytest.raises(ValueError, match="2 × 3 pixels"):
        PhaseMask(Grid((5, 9), 1e-6), pixels)


def test_a_height_mask_has_the_dispersion_of_its_glass():
    lines = torch.tensor([486.1327e-9, 587.5618e-9, 656.2725e-9], dtype=torch.float64)
    mask = HeightMask(Grid(1, 1e-6), lines, [[1e-6]], index=1.5168, abbe_number=64.17, medium_index=1.33)
    blue, yellow, red = (1.33 + mask.transmission().angle().flatten() * lines / (2 * math.pi * 1e-6)).tolist()
    assert yellow == pytest.approx(1.5168) and (yellow - 1) / (blue - red) == pytest.approx(64.17)


def test_grating_orders():
    m = np.arange(-3, 4)

    def check(grating, expected):
        assert error(orders(grating, *m), torch.tensor(expected)) < 2e-4

    check(PhaseGrating(LINE, 4e-4, 2.4), np.exp(1.2j) * 1j**m * special.jv(m, 1.2))
    check(PhaseGrating(LINE, 4e-4, math.pi, profile="binary"), (m == 0) - np.sinc(m / 2))
    for waves in (1, 0.7):
        blazed = PhaseGrating(LINE, 4e-4, 2 * math.pi * waves, profile="blazed")
        check(blazed, np.exp(1j * np.pi * (waves - m)) * np.sinc(waves - m))
    check(AmplitudeGrating(LINE, 4e-4, 0.8), 0.6 * (m == 0) + 0.2 * (abs(m) == 1))
    check(AmplitudeGrating(LINE, 4e-4, profile="binary", duty_cycle=0.3137), 0.3137 * np.sinc(0.3137 * m))


@pytest.mark.parametrize("duty_cycle", [0.0, 1.0])
def test_a_ruling_without_bars_or_gaps_is_uniform(duty_cycle):
    ruling = AmplitudeGrating(Grid(9, 1e-6), 3.3e-6, profile="binary", duty_cycle=duty_cycle, angle=0.3)
    assert_close(ruling.transmission().real, torch.full((9, 9), duty_cycle))


def test_a_blazed_grating_turns_light_toward_its_angle():
    grid = Grid((12, 15), (1e-6, 2e-6))
    y, x = grid.coordinates()
    expected = torch.exp(2j * math.pi * (y * math.sin(1.0) + (x - 1e-6) * math.cos(1.0)) / 7e-6)
    grating = PhaseGrating(grid, 7e-6, 2 * math.pi, profile="blazed", angle=1.0, centre=(0, 1e-6))
    assert error(grating.transmission(), expected) < 1e-5


@pytest.mark.parametrize("profile", ["sinusoidal", "blazed"])
def test_smooth_profiles_have_right_gradients(profile):
    grating = PhaseGrating(Grid((4, 7), 1e-6), 5.3e-6, 2.0, profile=profile, angle=0.3)

    def transmission(x):
        return grating.transmission(period=x[0] * 1e-6, depth=x[1], angle=x[2])

    assert torch.autograd.gradcheck(transmission, torch.tensor([5.3, 2.0, 0.3]).double().requires_grad_())
