import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.contract import seeded
from torchoptics import Grid, SamplingWarning
from torchoptics.turbulence import RandomVolume, Rytov, SplitStep, Turbulence, green_function

K = 2 * math.pi / 1e-6
EQUATIONS = pytest.mark.parametrize("equation", ["helmholtz", "parabolic"])


def points(z, y, x):
    return torch.stack(torch.broadcast_tensors(torch.as_tensor(z, dtype=torch.float64), y, x), -1)


def blob(grid):
    """A smooth scatterer off the axis."""
    y, x = grid.coordinates()
    return 0.01 * torch.exp(-((y - 0.6e-6) ** 2 + (x + 0.4e-6) ** 2) / 1.1e-6**2)


def quadrature(incident, target, length, equation):
    """`2k² ∫ u₀ n₁ G₀ dV` by brute force, for a blob in the third of four slices."""
    fine = Grid(181, 0.05e-6)
    inside = points(5 / 8 * length, *fine.coordinates())
    terms = incident(inside) * blob(fine) * green_function(inside, target, 1e-6, equation=equation)
    return 2 * K**2 * terms.sum() * fine.cell_area * length / 4 / incident(target)


def one_blob(grid, length, equation, boundary="absorbing"):
    volume = torch.zeros(4, *grid.shape, dtype=torch.float64)
    volume[2] = blob(grid)
    return Rytov(grid, 1e-6, length, volume, equation=equation, boundary=boundary)


def test_the_free_green_function_solves_helmholtz_and_has_the_paraxial_limit():
    at, steps = (
        torch.tensor([2e-6, 1e-6, -3e-6], dtype=torch.float64),
        1e-9 * torch.eye(3, dtype=torch.float64),
    )
    middle, around = (green_function([0, 0, 0], p, 1e-6) for p in (at, torch.cat([at + steps, at - steps])))
    assert_close((around.sum() - 6 * middle) / 1e-18, -(K**2) * middle, rtol=1e-4, atol=0)
    far = ([0, 0, 0], [-1.0, 1e-3, 2e-3], 1e-6)
    assert_close(green_function(*far, equation="parabolic"), green_function(*far), rtol=1e-4, atol=0)
    with pytest.raises(ValueError, match="coincide"):
        green_function([1, 2, 3], [1, 2, 3], 1e-6)


@EQUATIONS
@pytest.mark.parametrize("wave", ["plane", "beam"])
def test_rytov_fields_against_quadrature(equation, wave):
    grid, length, alpha = Grid((95, 100), (0.44e-6, 0.4e-6)), 8e-6, (1e4 + 5e3j) * (wave == "beam")

    def incident(point):
        z, y, x = point.unbind(-1)
        spread = 1 + 1j * z * alpha
        return torch.exp(1j * K * z - alpha * K * (y * y + x * x) / (2 * spread)) / spread

    layer = one_blob(grid, length, equation, "periodic" if wave == "plane" else "absorbing")
    field = incident(points(0.0, *grid.coordinates()))
    phase = (layer(field) / layer(field, medium=None)).log()
    for row, column in ((47, 50), (50, 46), (45, 52)):
        target = points(length, *grid.coordinates())[row, column]
        assert_close(phase[row, column], quadrature(incident, target, length, equation), rtol=0, atol=2e-4)


@EQUATIONS
def test_the_rytov_green_function_against_quadrature(equation):
    length, source = 16e-6, torch.tensor([0.0, -3e-6, 4e-6], dtype=torch.float64)
    layer = one_blob(Grid((21, 24), (0.44e-6, 0.4e-6)), length, equation)
    for target in torch.tensor([[16e-6, 3e-6, -3e-6], [30e-6, 9e-6, -7e-6]], dtype=torch.float64):
        phase = (layer.green(source, target) / green_function(source, target, 1e-6, equation=equation)).log()
        expected = quadrature(
            lambda p: green_function(source, p, 1e-6, equation=equation), target, length, equation
        )
        assert_close(phase, expected, rtol=0.02 if equation == "helmholtz" else 1e-4, atol=0)


@EQUATIONS
@given(st.integers(0, 1000))
def test_green_functions_are_reciprocal(equation, seed):
    volume = 1e-3 * torch.randn(3, 6, 7, generator=seeded(seed))
    layer = Rytov(Grid((6, 7), 2e-6), 1e-6, 4e-5, volume, equation=equation)
    a, b = torch.rand(2, 3, 3, dtype=torch.float64, generator=seeded(seed)) * 1e-5
    b = b + torch.tensor([3e-5, -5e-6, -5e-6])
    assert_close(layer.green(a, b), layer.green(b, a), rtol=1e-9, atol=0)
    assert not torch.allclose(layer.green(a, b), layer.green(a, b, medium=None), rtol=1e-4)


@EQUATIONS
def test_green_functions_are_differentiable_in_the_volume(equation):
    layer = Rytov(Grid((4, 5), 2e-6), 1e-6, 4e-5, equation=equation)
    volume = torch.randn(2, 3, 4, 5, dtype=torch.float64, generator=seeded()).requires_grad_()

    def green(volume):
        return layer.green([0, 1e-6, 0], [[4e-5, 0, 0], [3e-5, 0, 2e-6]], medium=1e-3 * volume) / 1e3

    assert green(volume).shape == (2, 2) and torch.autograd.gradcheck(green, volume, fast_mode=True)


@pytest.mark.parametrize("waist", [math.inf, 0.03])
def test_rytov_and_split_step_differ_in_second_order(waist):
    grid = Grid((41, 48), 5e-3)
    y, x = grid.coordinates()
    field, boundary = torch.exp(-(y**2 + x**2) / waist**2), "absorbing" if waist < 1 else "periodic"
    settings = {"equation": "parabolic", "boundary": boundary}
    rytov, steps = (
        kind(grid, 1e-6, 500.0, Turbulence(1e-15, slices=4), **settings) for kind in (Rytov, SplitStep)
    )
    volume = steps.volume(steps.sample(generator=seeded()).double())
    errors = [(rytov(field, medium=s * volume) - steps(field, medium=s * volume)).norm() for s in (0.5, 0.25)]
    effect = (steps(field, medium=0.5 * volume) - steps(field, medium=None)).norm()
    assert float(errors[0] / errors[1]) == pytest.approx(4, rel=0.05) and errors[0] < 0.05 * effect


def agrees(samples, mean, bias=0.0):
    error = samples.std(0) / math.sqrt(len(samples))
    return bool(((samples.mean(0) - mean).abs() <= 4 * error + bias * mean.abs()).all())


MEDIA = pytest.mark.parametrize(
    ("medium", "grid", "length", "boundary"),
    [
        (RandomVolume(3e-3, slices=4), Grid((7, 8), 2e-6), 4e-5, "periodic"),
        (RandomVolume(8e-3, 2e-6, slices=6), Grid((11, 12), 1e-6), 3e-5, "absorbing"),
        (Turbulence(5e-14, slices=3, outer_scale=0.1), Grid((11, 12), 4e-3), 200.0, "absorbing"),
        (Turbulence(1e-13, slices=3, weights=[2, 1, 0.5]), Grid((11, 12), 4e-3), 200.0, "periodic"),
    ],
)


@MEDIA
@pytest.mark.filterwarnings("ignore:.*slices or more:torchoptics.SamplingWarning")
def test_closed_form_means_against_monte_carlo(medium, grid, length, boundary):
    y, x = grid.coordinates()
    field = torch.exp(-(y**2 + x**2) * (1 + 1j) / max(grid.extent) ** 2 * 2 * (boundary == "absorbing"))
    rytov, steps = (kind(grid, 1e-6, length, medium, boundary=boundary) for kind in (Rytov, SplitStep))
    draw, at = rytov.sample(1200, generator=seeded()), [(5, 6), (4, 5)]
    for order, layer, bias in ((1, rytov, 0.0), (2, steps, 0.01)):
        samples, means = layer(field, draw=draw)[:, [5, 4], [6, 5]], rytov.mean(field, at=at, order=order)
        assert agrees(samples, means.field, bias) and agrees(samples.abs() ** 2, means.intensity, bias)
    assert not agrees(samples, steps(field, medium=None)[[5, 4], [6, 5]], 0.01)
    ends = [0, 0, 0], [[length, 0, 0], [length, grid.spacing[0], 0]]
    samples, means = rytov.green(*ends, draw=draw), rytov.mean_green(*ends, order=1)
    assert agrees(samples, means.field) and agrees(samples.abs() ** 2, means.intensity)


def test_the_exponent_has_its_half_and_only_second_order_conserves_energy():
    layer = Rytov(
        Grid((5, 6), 2e-6),
        1e-6,
        4e-5,
        RandomVolume(3e-3, slices=4),
        boundary="periodic",
        equation="parabolic",
    )
    variance, field = 4 * (K * 3e-3 * 1e-5) ** 2, torch.ones(5, 6)
    second, first = layer.mean(field), layer.mean(field, order=1)
    assert_close(second.field, math.exp(-variance / 2) * layer(field.double(), medium=None))
    assert_close(second.intensity, field.double())
    assert first.intensity.min() > 1.05
    ends = [0, 0, 0], [4e-5, 0, 0]
    assert_close(layer.mean_green(*ends).field, math.exp(-variance / 2) * layer.green(*ends, medium=None))


def test_the_closed_form_gives_rytovs_variance_for_plane_and_spherical_waves():
    layer = Rytov(Grid(64, 3e-3), 1e-6, 1e3, Turbulence(1e-15), boundary="periodic", equation="parabolic")
    unit, ends = 1e-15 * K ** (7 / 6) * 1e3 ** (11 / 6), ([0, 0, 0], [1e3, 0, 0])
    plane = layer.mean(torch.ones(64, 64), at=[(0, 0)], order=1).intensity
    spherical = layer.mean_green(*ends, order=1).intensity / layer.green(*ends, medium=None).abs() ** 2
    assert [2 * math.log(plane) / unit, 2 * math.log(spherical) / unit] == pytest.approx(
        [1.23, 0.5], rel=0.03
    )


def test_strong_media_warn():
    with pytest.warns(SamplingWarning, match="SplitStep"):
        Rytov(Grid(8, 2e-3), 1e-6, 1e3, Turbulence(1e-13))(torch.ones(8, 8))
    volume = 4e-3 * torch.randn(40, 16, 16, generator=seeded())
    with pytest.warns(SamplingWarning, match="Rytov variance"):
        Rytov(Grid(16, 3e-6), 1e-6, 4e-4, volume, boundary="periodic")(torch.ones(16, 16))


def test_the_second_order_phase_of_the_mean_green_function():
    """Against the mean field of a small source, which takes its own route through the volume."""
    grid, length = Grid((96, 95), 0.5e-6), 20e-6
    layer = Rytov(grid, 1e-6, length, RandomVolume([2e-3, 3e-3], 2e-6, slices=12), equation="parabolic")
    y, x = grid.coordinates()
    source, places = torch.exp(-(y**2 + x**2) / 0.8e-6**2), [(48, 47), (51, 42)]
    clear = layer(source, medium=torch.zeros(12, *grid.shape))[[48, 51], [47, 42]]
    expected = (layer.mean(source, at=places).field / clear).angle()
    a, b = [0, 0, 0], [[length, 0, 0], [length, 1.5e-6, -2.5e-6]]
    found = (layer.mean_green(a, b).field / green_function(a, b, 1e-6, equation="parabolic")).angle()
    assert_close(found, expected, rtol=0.05, atol=0)  # The source's own width makes 3 % off the axis.
    assert_close(layer.mean_green(b, a).field, layer.mean_green(a, b).field)
