import math

import numpy as np
import pytest
import torch
from scipy import special

from tests.contract import seeded
from tests.propagation.exact import direct_sum, error, gaussian, gaussian_beam, paraxial_beam, speckle
from torchoptics import Grid, SamplingWarning
from torchoptics.propagation import (
    AngularSpectrum,
    Fraunhofer,
    FreeSpace,
    Fresnel,
    RayleighSommerfeld,
    far_field_grid,
)
from torchoptics.pupils import ApertureStop, Circle

RED = 633e-9
GRID = Grid((32, 37), (6e-5, 5e-5), (1e-4, -2e-4))
FINE = Grid((20, 23), (3e-7, 2.5e-7), (1e-7, 0))


def power(field, grid):
    return float(field.abs().square().sum()) * grid.cell_area


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("kind", "options", "distance", "spacing"),
    [
        (AngularSpectrum, {"padding": 3}, 0.5, 7e-5),
        (Fresnel, {"method": "transfer_function"}, 0.5, 7e-5),
        (Fresnel, {"method": "transfer_function"}, 50.0, 3e-3),
        (Fresnel, {"method": "one_step"}, 0.5, 7e-5),
        (Fresnel, {}, 5.0, 3e-4),
        (Fraunhofer, {}, 5e3, 2e-2),
        (RayleighSommerfeld, {}, 0.8, 7e-5),
        (RayleighSommerfeld, {}, 0.8, GRID.spacing),
        (RayleighSommerfeld, {}, 5e3, 1.0),
    ],
)
def test_each_method_matches_the_direct_sum(kind, options, distance, spacing, sign):
    output, field = Grid((14, 17), spacing, (3e-4, -1e-4)), speckle(GRID)
    layer = kind(GRID, 1.5 * RED, sign * distance, output_grid=output, medium_index=1.5, **options)
    assert error(layer(field), direct_sum(field, GRID, output, RED, sign * distance)) < 1e-3


@pytest.mark.parametrize("kind", [RayleighSommerfeld, FreeSpace])
@pytest.mark.parametrize(
    ("grid", "output", "distance"),
    [
        (FINE, FINE, 1e-6),
        (FINE, Grid((31, 8), FINE.spacing, (1.23e-6, -4e-6)), -3e-6),
        (FINE, Grid((9, 10), 1e-6), 3e-6),
        (FINE, Grid((9, 10), 2e-5, (5e-5, 0)), 1e-4),
        (FINE, Grid((9, 1), 0.2, (0.5, -0.3)), -1.0),
        (Grid((1, 90), 2.5e-7), Grid((1, 90), 2.5e-7), 2e-6),
        (Grid((90, 1), 2.5e-7), Grid((30, 2), 1e-5), -1e-4),
    ],
)
def test_steep_rays_match_the_direct_sum_for_any_field(kind, grid, output, distance):
    field = torch.randn(grid.shape, dtype=torch.complex64, generator=seeded())
    layer, expected = (
        kind(grid, RED, distance, output_grid=output),
        direct_sum(field, grid, output, RED, distance),
    )
    assert error(layer(field), expected) < 2e-5


@pytest.mark.parametrize(
    ("kind", "options", "grid", "distance", "message"),
    [
        (Fresnel, {"method": "one_step"}, GRID, 0.02, "needs 0.182 m"),
        (Fresnel, {}, Grid((32, 37), 4e-7), 2e-5, "not paraxial"),
        (Fraunhofer, {"output_grid": GRID}, GRID, 1.0, "Fresnel number of 1.46"),
        (Fraunhofer, {}, Grid((32, 37), 5e-7), 1e-2, "not paraxial"),
        (RayleighSommerfeld, {}, GRID, 0.01, "too short"),
    ],
)
def test_each_method_warns_where_it_is_wrong(kind, options, grid, distance, message):
    layer, field = kind(grid, RED, distance, **options), speckle(grid)
    with pytest.warns(SamplingWarning, match=message):
        result = layer(field)
    assert error(result, FreeSpace(grid, RED, distance, output_grid=layer.output_grid)(field)) > 1e-3


def test_poisson_spot():
    """On the axis, a disc in a Gaussian beam leaves the wave of its rim."""
    grid, radius, waist, distance = Grid((321, 320), 1e-5), 3e-4, 5e-4, 0.25
    beam = gaussian(grid, waist)
    shadow = beam - ApertureStop(grid, Circle(radius))(beam)
    spot = FreeSpace(grid, RED, distance, output_grid=Grid(1, 1e-6))(shadow)
    k = 2 * math.pi / RED
    rate = 1 / waist**2 - 0.5j * k / distance
    assert (
        error(spot, torch.tensor(np.exp(1j * k * distance - rate * radius**2) * k / (2j * distance * rate)))
        < 1e-3
    )


@pytest.mark.parametrize("kind", [Fraunhofer, FreeSpace])
def test_airy_pattern(kind):
    grid, radius, distance = Grid((130, 141), 1e-4), 6e-3, 1e6
    output = Grid((31, 40), 8.0)
    field = kind(grid, RED, distance, output_grid=output)(
        ApertureStop(grid, Circle(radius))(torch.ones(grid.shape))
    )
    r = torch.hypot(*output.coordinates()).numpy() + 1e-12
    x, cycles = 2 * np.pi * radius * r / (RED * distance), distance / RED % 1 + r**2 / (2 * RED * distance)
    airy = np.pi * radius**2 / (1j * RED * distance) * np.exp(2j * np.pi * cycles) * 2 * special.j1(x) / x
    assert error(field, torch.tensor(airy)) < 1e-3


@pytest.mark.parametrize("shape", [(16, 16), (15, 18), (17, 17), (1, 14)])
def test_the_natural_grid_takes_all_the_power(shape):
    grid = Grid(shape, (2e-4, 1e-4))
    field, output = torch.randn(shape, generator=seeded()), far_field_grid(grid, RED, 100.0)
    for layer in (Fraunhofer(grid, RED, 100.0), Fresnel(grid, RED, 100.0, output_grid=output)):
        assert layer.output_grid == output
        assert power(layer(field), output) == pytest.approx(power(field, grid), rel=1e-5)


def test_radius_tells_fraunhofer_how_wide_the_light_is():
    grid = Grid(128, 1e-4)
    layer = Fraunhofer(grid, RED, 100.0, radius=1e-3)
    assert error(layer(gaussian(grid, 3e-4)), paraxial_beam(layer.output_grid, 3e-4, RED, 100.0)) < 1e-2


@pytest.mark.parametrize("kind", [AngularSpectrum, Fresnel, RayleighSommerfeld, FreeSpace])
@pytest.mark.parametrize("shape", [(2000, 1), (1, 2000)])
def test_a_field_of_one_line_is_not_lost(kind, shape):
    grid, wavelength, waist, distance = Grid(shape, 6e-7), 1550e-9, 3e-5, 1e-3
    if kind is Fresnel:  # The grid holds rays far steeper than this beam's.
        with pytest.warns(SamplingWarning, match="not paraxial"):
            field = kind(grid, wavelength, distance)(gaussian(grid, waist))
    else:
        field = kind(grid, wavelength, distance)(gaussian(grid, waist))
    assert error(field, paraxial_beam(grid, waist, wavelength, distance)) < 1e-3


@pytest.mark.parametrize("kind", [AngularSpectrum, Fresnel, RayleighSommerfeld, FreeSpace])
def test_axes_are_not_swapped_on_a_rectangular_grid(kind):
    grid, centre = Grid((48, 91), (5e-5, 3e-5)), (2e-4, -5e-4)
    distance = 0.4 if kind is RayleighSommerfeld else 0.1
    field = kind(grid, RED, distance)(gaussian(grid, 2e-4, centre))
    assert error(field, gaussian_beam(grid, 2e-4, RED, distance, centre)) < 1e-4


@pytest.mark.parametrize("shape", [(32, 32), (33, 34), (34, 35)])
def test_the_far_field_has_no_checkerboard_sign(shape):
    grid = Grid(shape, 2e-3)
    layer = Fraunhofer(grid, RED, 1e6)
    assert error(layer(gaussian(grid, 7e-3)), paraxial_beam(layer.output_grid, 7e-3, RED, 1e6)) < 1e-3


@pytest.mark.parametrize(
    ("kind", "distance"),
    [(Fraunhofer, 1e4), (Fresnel, 10.0), (Fresnel, 0.05), (RayleighSommerfeld, 10.0), (AngularSpectrum, 0.2)]
    + [(FreeSpace, z) for z in (1e-3, 0.3, 0.7, 10.0, 1e4)],
)
def test_a_wide_output_window_holds_no_replicas(kind, distance):
    grid = Grid((32, 33), 5e-5)
    period = max(RED * distance / 5e-5, 64 * 5e-5)
    output = Grid((25, 24), period / 4)
    field = kind(grid, RED, distance, output_grid=output)(gaussian(grid, 2e-4)).abs()
    assert error(field, paraxial_beam(output, 2e-4, RED, distance).abs()) < 1e-3
