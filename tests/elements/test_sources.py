import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy import special

from tests.propagation.exact import coordinates, error
from torchoptics import Grid, SamplingWarning
from torchoptics.elements import GaussianBeam, HermiteGaussBeam, LaguerreGaussBeam, PlaneWave, SphericalWave
from torchoptics.propagation import AngularSpectrum, FreeSpace

RED, WAIST, GRID = 633e-9, 1e-3, Grid((61, 72), (2e-4, 1.7e-4))
MODES = [
    GaussianBeam,
    partial(HermiteGaussBeam, order=(1, 0)),
    partial(HermiteGaussBeam, order=(2, 3)),
    partial(LaguerreGaussBeam, radial=1, azimuthal=-2),
]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("distance", [3.0, -15.0])
def test_modes_solve_the_wave_equation_and_keep_their_power(mode, distance):
    options = {"centre": (3e-4, -2e-4), "medium_index": 1.33, "amplitude": 2.0}
    output = Grid((70, 75), WAIST * math.hypot(1, distance / 6.6) / 8)
    start, end = mode(GRID, RED, WAIST, **options)(), mode(output, RED, WAIST, distance=distance, **options)()
    assert error(FreeSpace(GRID, RED, distance, output_grid=output, medium_index=1.33)(start), end) < 2e-4
    assert float(end.norm()) ** 2 * output.cell_area == pytest.approx(2 * math.pi * WAIST**2, rel=1e-4)


def test_modes_are_the_textbook_polynomials():
    y, x = (c * math.sqrt(2) / WAIST for c in coordinates(GRID))
    squared = y**2 + x**2
    hermite = special.eval_hermite(2, y) * special.eval_hermite(3, x) / math.sqrt(2**5 * 2 * 6)
    laguerre = (
        squared**1.5 * special.eval_genlaguerre(2, 3, squared) * np.exp(3j * np.arctan2(y, x)) / math.sqrt(60)
    )
    for beam, pattern in (
        (HermiteGaussBeam(GRID, RED, WAIST, (2, 3)), hermite),
        (LaguerreGaussBeam(GRID, RED, WAIST, radial=2, azimuthal=3), laguerre),
    ):
        assert error(beam(), torch.tensor(pattern * np.exp(-squared / 2))) < 1e-6


def test_a_high_mode_of_one_dimension_propagates():
    grid = Grid((600, 1), 6e-5)
    beam = HermiteGaussBeam(grid, RED, WAIST, (80, 0))
    assert error(FreeSpace(grid, RED, 3.0)(beam()), beam(distance=3.0)) < 1e-3
    with pytest.raises(ValueError, match="one sample"):
        HermiteGaussBeam(grid, RED, WAIST, (0, 1))
    with pytest.raises(ValueError, match="rows and columns"):
        LaguerreGaussBeam(grid, RED, WAIST)


def test_a_vortex_has_finite_gradients_on_its_axis():
    centre = torch.zeros(2, requires_grad=True)
    LaguerreGaussBeam(GRID, RED, WAIST, azimuthal=1, centre=centre)()[30, 36].real.backward()
    assert centre.grad.tolist() == pytest.approx([0, -math.sqrt(2) / WAIST])


def test_a_tilted_plane_wave_advances_by_its_axial_wavenumber():
    grid = Grid((9, 12), 5e-7)
    sines = 2 * RED / 1.5 / grid.extent[0], -3 * RED / 1.5 / grid.extent[1]
    wave = PlaneWave(grid, RED, angle=np.arcsin(sines), medium_index=1.5)()
    assert np.unravel_index(int(torch.fft.fft2(wave).abs().argmax()), grid.shape) == (2, 12 - 3)
    moved = AngularSpectrum(grid, RED, 1e-5, medium_index=1.5, boundary="periodic")(wave)
    axial = 1.5 / RED * math.sqrt(1 - sines[0] ** 2 - sines[1] ** 2)
    assert error(moved, wave * np.exp(2j * np.pi * axial * 1e-5)) < 1e-5


@pytest.mark.parametrize("distance", [4e-5, -6e-5])
@pytest.mark.parametrize("shape", [(150, 161), (1, 161)])
def test_a_spherical_wave_stays_one(distance, shape):
    grid, centre, output = Grid(shape, 3e-7), (1e-6, -2e-6), Grid((1, 5), 5e-7)
    y, x = grid.coordinates()
    window = torch.special.erfc((torch.hypot(y, x) - 1.6e-5) / 2.5e-6).float() / 2
    moved = FreeSpace(grid, RED, 5e-6, output_grid=output)(
        SphericalWave(grid, RED, distance, centre=centre)() * window
    )
    path = torch.sqrt(
        (distance + 5e-6) ** 2 + (output.coordinates()[1] - centre[1]) ** 2 + (shape[0] > 1) * 1e-12
    )
    size = (abs(distance) / path) ** (1 if shape[0] > 1 else 0.5)
    assert error(moved, size * torch.exp(2j * math.pi * math.copysign(1, distance) * path / RED)) < 1e-3


def test_a_distant_beam_warns_of_its_curvature():
    with pytest.warns(SamplingWarning, match="too coarse"):
        GaussianBeam(Grid(64, 2e-3), RED, 1e-4, distance=10.0)()
    assert GaussianBeam(Grid(16, 1e-4), RED, 1e-5, distance=10.0)().abs().min() > 0
