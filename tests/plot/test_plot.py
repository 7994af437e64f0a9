import math

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib import pyplot

from torchoptics import Grid, plot, units
from torchoptics.instruments import Blur, Microscope, Telescope
from torchoptics.pupils import Circle

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_samples_are_drawn_at_their_coordinates():
    values = torch.arange(20.0).reshape(4, 5)
    axes = plot.image(values, Grid((4, 5), (2e-6, 1e-6), offset=(0, 10e-6))).axes[0]
    assert axes.images[0].get_extent() == pytest.approx([7.5, 12.5, 3, -5])
    assert axes.get_xlabel() == "x (µm)"
    np.testing.assert_array_equal(axes.images[0].get_array(), values)


def test_a_field_shows_its_phase_only_where_there_is_light():
    amplitude, phase = plot.field(torch.tensor([[2j, 0]]), Grid((1, 2), 1e-3)).axes
    assert amplitude.images[0].get_array().tolist() == [[2, 0]]
    assert phase.images[0].get_array().tolist() == [[pytest.approx(math.pi / 2), None]]


def test_a_telescope_is_drawn_in_metres_and_angles():
    telescope = Telescope(Grid(16, 0.1 * units.arcsec), 1e-6, aperture=Circle(4.0) - Circle(1.0))
    pupil = plot.pupil(telescope).axes[0]
    assert pupil.get_xlabel() == "x (m)" and pupil.images[0].get_extent()[1] == pytest.approx(4)
    assert pupil.images[0].get_array()[128, 128] == 0
    assert plot.psf(telescope).axes[0].get_xlabel() == "x (mas)"


def test_a_given_psf_is_drawn_in_pixels_or_on_its_grid():
    blur = Blur(torch.tensor([[0.1, 0.5, 0.4]]))
    axes = plot.psf(blur).axes[0]
    assert axes.get_xlabel() == "x (pixels)" and axes.images[0].get_extent()[:2] == [-1.5, 1.5]
    np.testing.assert_allclose(axes.images[0].get_array(), [[0.2, 1, 0.8]])
    assert plot.psf(blur, Grid((1, 3), 2e-6)).axes[0].get_xlabel() == "x (µm)"


def test_the_mtf_curve_is_that_of_a_round_pupil():
    axes = plot.mtf(Microscope(Grid(16, 1e-7), 500e-9, 0.5)).axes[0]
    assert axes.get_xlabel() == "frequency (cycles/µm)"
    frequency, curve = axes.lines[0].get_xydata().T
    angle = np.arccos((frequency / 2).clip(max=1))
    np.testing.assert_allclose(curve, (2 * angle - np.sin(2 * angle)) / np.pi, atol=1e-3)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="one plane"):
        plot.image(torch.ones(2, 4, 4), Grid(4, 1.0))
    with pytest.raises(ValueError, match=r"plot\.field"):
        plot.image(torch.ones(4, 4) * 1j, Grid(4, 1.0))
    with pytest.raises(TypeError, match=r"plot\.image"):
        plot.psf(torch.ones(4, 4))
    with pytest.raises(TypeError, match=r"plot\.image"):
        plot.psf(torch.ones(4, 4), Grid(4, 1.0))
