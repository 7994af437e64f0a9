import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.special import j1
from torch.testing import assert_close

from tests.contract import seeded
from torchoptics import Grid
from torchoptics.pupils.slopes import slope_coefficients, sum_series
from torchoptics.pupils.zernike import zernike_stack
from torchoptics.roughness import (
    AnisotropicPSD,
    BandPSD,
    GaussianPSD,
    MeasuredPSD,
    PowerLawPSD,
    RoughSurface,
    roughness_budget,
    zernike_covariance,
    zernike_mode_count,
    zernike_weights,
)


def test_the_reference_covariances(reference):
    matrix = zernike_covariance(GaussianPSD(rms=1e-8, correlation_length=0.02), radius=0.06, modes=28)
    assert matrix.dtype == torch.float64 and matrix.shape == (28, 28)
    for case in reference["zernike_covariance"]["cases"]:
        j, k = case["noll"]
        assert float(matrix[j - 1, k - 1]) / 1e-16 == approx(case["value"], abs=1e-4)


def by_double_integral(autocovariance, modes):
    """The covariance on the unit disc, without a Fourier transform."""
    nodes, weights = np.polynomial.legendre.leggauss(18)
    rho, azimuth = torch.tensor(nodes + 1)[:, None] / 2, torch.arange(48).double() * (math.pi / 24)
    y, x = rho * azimuth.sin(), rho * azimuth.cos()
    basis = (zernike_stack(range(1, modes + 1), y, x) * rho * torch.tensor(weights)[:, None] / 48).flatten(1)
    y, x = y.flatten(), x.flatten()
    return basis @ autocovariance(y[:, None] - y, x[:, None] - x) @ basis.T


def band(r):
    def disc(f):
        return f * j1(2 * math.pi * f * (r + 1e-12)) / (r + 1e-12)

    return torch.tensor((disc(1.1) - disc(0.4)) / (math.pi * (1.1**2 - 0.4**2)))


@pytest.mark.parametrize("stretch", [None, 2.5])
@pytest.mark.parametrize(
    ("psd", "shape", "tolerance"),
    [
        (GaussianPSD(0.1, 0.4), lambda r: torch.tensor(np.exp(-(r**2) / 0.32)), 1e-8),
        (BandPSD(0.1, 0.4, 1.1), band, 1e-4),
    ],
)
def test_the_covariance_matches_a_double_integral(psd, shape, tolerance, stretch):
    def autocovariance(dy, dx):
        along, across = dx * math.cos(0.5) + dy * math.sin(0.5), dy * math.cos(0.5) - dx * math.sin(0.5)
        return 0.01 * shape((along**2 / (stretch or 1) + across**2 * (stretch or 1)).sqrt().numpy())

    if stretch:
        psd = AnisotropicPSD(psd, stretch, angle=0.5)
    matrix = zernike_covariance(psd, 1.0, 28)
    assert_close(matrix, by_double_integral(autocovariance, 28), rtol=0, atol=0.01 * tolerance)
    assert_close(zernike_weights(psd, 1.0, 28), matrix.diagonal(), rtol=1e-9, atol=0)
    picked = torch.tensor([12, 4, 5]) - 1
    assert_close(zernike_covariance(psd, 1.0, [12, 4, 5]), matrix[picked][:, picked], rtol=0, atol=1e-7)


def test_a_measured_grating_has_the_covariance_of_one_wave():
    grid = Grid((127, 128), 0.4)
    y, x = grid.coordinates()
    psd = MeasuredPSD(torch.cos(2 * math.pi * (0.3 * y + 0.5 * x)), grid)
    expected = by_double_integral(lambda dy, dx: torch.cos(2 * math.pi * (0.3 * dy + 0.5 * dx)) / 2, 15)
    assert_close(zernike_covariance(psd, 1.0, 15), expected, rtol=0, atol=2e-3)


@given(st.floats(0.3, 30), st.floats(0.5, 3))
def test_the_weights_sum_to_the_variance(ratio, stretch):
    psd = AnisotropicPSD(GaussianPSD(1e-9, 1 / min(ratio, 4)), stretch)
    assert float(zernike_weights(psd, 1.0, 1326).sum()) / 1e-18 == approx(1, abs=1e-6)
    matrix = zernike_covariance(GaussianPSD(1e-9, 1 / ratio), 1.0, 45) / 1e-18
    assert torch.linalg.eigvalsh(matrix).min() > -1e-14 and matrix.trace() <= 1 + 1e-9


def test_fine_roughness_has_the_asymptotic_weights():
    weights = zernike_weights(BandPSD(1e-9, 1e5, 1e6), 0.1, [1, 4])
    piston = 1e-18 / (1e12 - 1e10) * 8 / (math.pi * (0.2 * math.pi) ** 3) * (1e-5 - 1e-6)
    assert (weights / piston).tolist() == approx([1, 3], rel=1e-3)


def test_a_fine_surface_needs_very_many_modes():
    psd = GaussianPSD(1e-9, 1e-3)
    modes = zernike_mode_count(psd, 0.2)
    assert modes == approx(97_000, rel=0.05)
    held = zernike_weights(psd, 0.2, modes).cumsum(0) / 1e-18
    assert held[-1] >= 0.95 > held[-math.isqrt(2 * modes) - 1]
    assert float(held[44]) == approx(0.002, abs=3e-4)


@pytest.mark.parametrize(
    "call",
    [
        lambda psd: zernike_covariance(psd, 0.2, 5793),
        lambda psd: zernike_covariance(psd, 0.2, 10**12),
        lambda psd: zernike_covariance(psd, 0.2, [10**12]),
        lambda psd: zernike_weights(psd, 0.2, 10**12),
        lambda psd: zernike_mode_count(psd, 20.0),
        lambda psd: RoughSurface(psd, 0.2, method="zernike"),
        lambda psd: RoughSurface(psd, 0.2, modes=10**9, correlated=False),
        lambda psd: RoughSurface(psd, 0.2, figure={10**9: 1e-9}, seed=0).height(0.0, 0.0),
        lambda psd: RoughSurface(PowerLawPSD(1e-9, 2, 1, 1e6), 0.2),
    ],
)
def test_sizes_past_the_limit_are_refused(call):
    with pytest.raises(ValueError, match="limit"):
        call(GaussianPSD(1e-9, 1e-3))


def test_slopes_of_a_series_match_autograd():
    series = torch.randn(2, 140, dtype=torch.float64, generator=seeded())
    y, x = (torch.tensor(c, dtype=torch.float64, requires_grad=True) for c in ([0, 0.6, -0.3], [0, 0.8, 0.2]))
    height = torch.tensordot(series[1], zernike_stack(range(1, 141), y[None], x[None]), 1)
    expected = torch.stack(torch.autograd.grad(height.sum(), (y, x)))
    assert_close(sum_series(slope_coefficients(series), y, x)[1], expected)


def test_the_budget_adds_up():
    psd = GaussianPSD(1e-8, 0.01)
    budget = roughness_budget(psd, 0.1, wavelength=[5e-7, 1e-6], incidence=0.5)
    weights = zernike_weights(psd, 0.1, 5151) * 1e16
    expected = weights[0], weights[:15].sum(), weights[15:231].sum(), weights[231:].sum()
    assert_close([1e16 * v for v in (budget.piston, budget.low, budget.mid, budget.high)], list(expected))
    phase = 4 * math.pi * 1e-8 * math.cos(0.5) / np.array([5e-7, 1e-6])
    assert budget.rms_phase.numpy() == approx(phase)
    assert budget.strehl.numpy() == approx(np.exp(-(phase**2)))
    assert budget.total_scatter.numpy() == approx(1 - np.exp(-(phase**2)))
    assert "orders 5 to 20" in str(budget)
