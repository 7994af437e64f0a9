"""Through-focus stacks with the right settings and no flaw but noise are solved, and not refused."""

import math

import pytest
import torch

from torchoptics import Grid, inverse
from torchoptics.inverse import RetrievalError, RetrievalWarning
from torchoptics.propagation import AngularSpectrum

SHAPE, PIXEL, WAVELENGTH = (48, 48), 2e-6, 520e-9
NEAR, FAR = [-1e-5, 0, 1e-5], [1e-4, 3e-4, 6e-4]

pytestmark = pytest.mark.filterwarnings("ignore::torchoptics.SamplingWarning")


def blob(width, shape=SHAPE):
    y, x = (torch.arange(n) - n // 2 for n in shape)
    return torch.exp(-(y[:, None] ** 2 + x**2) / width**2)


def bump(width=5):
    return torch.exp(1j * blob(width))


def texture(grain, seed, shape=(41, 56)):
    white = torch.randn(shape, generator=torch.Generator().manual_seed(seed))
    squared = torch.fft.fftfreq(shape[0])[:, None] ** 2 + torch.fft.fftfreq(shape[1]) ** 2
    smooth = torch.fft.ifft2(torch.fft.fft2(white) * torch.exp(-2 * (math.pi * grain) ** 2 * squared)).real
    return smooth / smooth.std()


def stack(field, z, counts=0, seed=0, boundary="edge"):
    light = AngularSpectrum(Grid(field.shape, PIXEL), WAVELENGTH, z, boundary=boundary)(field + 0j).abs() ** 2
    if not counts:
        return light
    return torch.poisson(light * counts, generator=torch.Generator().manual_seed(seed)) / counts


def solve(solver, images, z, **options):
    return solver(images, Grid(images.shape[-2:], PIXEL), WAVELENGTH, z, **options)


def error(estimate, truth):
    """Relative to the object's contrast."""
    return inverse.field_error(estimate, truth + 0j) * truth.norm() / (truth - truth.mean()).norm()


def test_transport_accepts_a_narrow_bump():
    result = solve(inverse.transport_of_intensity, stack(bump(2), NEAR), NEAR)
    assert error(result.estimate, bump(2)) < 0.06


@pytest.mark.filterwarnings("ignore::torchoptics.inverse.RetrievalWarning")
@pytest.mark.parametrize(
    ("phase", "regularization"),
    [(0.3 * texture(1, 0), 0), (0.3 * texture(1.3, 1), 0), (0.3 * texture(1.6, 2), 0.03), (blob(5), 0.03)],
)
def test_transport_does_not_blame_the_distances_for_its_own_approximations(phase, regularization):
    images = stack(torch.exp(1j * phase), NEAR)
    assert solve(inverse.transport_of_intensity, images, NEAR, regularization=regularization).accepted


def test_transport_blames_the_distances_only_where_they_are_wrong():
    field = torch.exp(0.5j * texture(2, 0))
    images = torch.stack([stack(field, [scale * z for z in NEAR]) for scale in (1, 16)])
    with pytest.raises(RetrievalError, match="do not match their distances") as caught:
        solve(inverse.transport_of_intensity, images, NEAR)
    assert caught.value.result.accepted.tolist() == [True, False]


@pytest.mark.parametrize(
    ("field", "step", "counts", "limit"),
    [
        (blob(10), 1e-4, 4e4, 0.04),
        (1 - 0.8 * blob(1.5, (41, 50)), 3e-5, 0, 1e-3),
    ],
)
def test_planes_that_hardly_differ_give_a_warning(field, step, counts, limit):
    z = [0, step, 2 * step]
    with pytest.warns(RetrievalWarning, match="cannot confirm"):
        result = solve(inverse.multi_plane, stack(field, z, counts), z)
    assert result.accepted and error(result.estimate, field) < limit


def test_a_dim_beam_that_hardly_changes_is_not_refused():
    z = [0, 3e-5, 6e-5]
    with pytest.warns(RetrievalWarning, match="cannot confirm"):
        assert solve(inverse.multi_plane, stack(blob(12), z, 2e3), z).accepted


@pytest.mark.parametrize(("z", "limit"), [(FAR, 0.025), ([0, *FAR, 1e-3], 2e-4)])
def test_light_may_leave_the_window(z, limit):
    result = solve(inverse.multi_plane, stack(bump(), z, boundary="zero"), z, boundary="zero")
    assert inverse.field_error(result.estimate, bump()) < limit
    assert (result.gain - 1).abs().max() < 1e-3


def test_gains_are_still_found_where_light_leaves_the_window():
    z, gains = [0, *FAR], torch.tensor([1, 1.2, 0.9, 1.1])
    images = stack(bump(), z, boundary="zero") * gains[:, None, None]
    result = solve(inverse.multi_plane, images, z, boundary="zero")
    assert result.gain / result.gain[0] == pytest.approx(gains, abs=0.01)


def test_the_fit_stops_at_the_noise_for_each_problem_of_a_batch():
    noisy = [stack(bump(), FAR, 5000, seed) for seed in range(4)]
    alone = solve(inverse.multi_plane, torch.stack(noisy), FAR)
    mixed = solve(inverse.multi_plane, torch.stack([*noisy, stack(bump(), FAR)]), FAR)
    for estimates in (alone.estimate, mixed.estimate[:4]):
        assert sum(error(each, bump()) for each in estimates) / 4 < 0.3
    assert error(mixed.estimate[4], bump()) < 0.05
