"""The detector's statistics. Tolerances are five standard errors."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

from tests.contract import seeded, simulates_cuda
from torchoptics.noise import Detector

FLAT = torch.ones(400, 500, dtype=torch.float64)


def has_moments(frame, mean, variance):
    assert float(frame.mean()) == pytest.approx(mean, abs=5 * math.sqrt(variance / frame.numel()))
    assert float(frame.var()) == pytest.approx(variance, rel=5 * math.sqrt(2.2 / frame.numel()))


@pytest.mark.parametrize("photons", [0.3, 4.0])
def test_counts_are_poisson(photons):
    counts = Detector(photons, output="counts")(FLAT.float(), generator=seeded())
    assert torch.equal(counts, counts.round())
    for k in range(6):
        chance = stats.poisson.pmf(k, photons)
        share = float((counts == k).double().mean())
        assert share == pytest.approx(chance, abs=5 * math.sqrt(chance / FLAT.numel()))


def test_the_noise_budget_adds_up():
    detector = Detector(
        200, quantum_efficiency=0.5, dark_current=4, exposure=5, read_noise=6, gain=2, bias=100, bits=12
    )
    counts = detector(FLAT, generator=seeded()) * 100 / 2 + 100
    has_moments(counts, 120 / 2 + 100, (120 + 36) / 4 + 1 / 12)
    detector.output = "counts"
    assert_close(detector(FLAT, generator=seeded()), counts)


def test_the_result_is_in_the_units_of_the_input():
    has_moments(Detector(1000, read_noise=20.0)(0.5 * FLAT, generator=seeded()), 0.5, (500 + 400) / 1000**2)


def test_binning_reads_once_and_oversampling_averages():
    binned = Detector(50, read_noise=10.0, binning=2, output="counts")(FLAT, generator=seeded())
    assert binned.shape == (200, 250)
    has_moments(binned, 200, 200 + 100)
    ramp = torch.arange(8.0).reshape(2, 4)
    assert_close(Detector(10, oversampling=2, shot_noise=False)(ramp), torch.tensor([[2.5, 4.5]]))


def test_fixed_patterns_are_the_same_in_every_frame():
    settings = {"pattern_gain": 0.02, "pattern_offset": 3.0, "shot_noise": False, "output": "counts"}
    dark, lit = Detector(1000, **settings)(torch.stack([0 * FLAT, FLAT]))
    has_moments(dark, 0, 9)
    has_moments(lit - dark, 1000, 400)
    assert_close(Detector(1000, **settings)(FLAT), lit)
    assert not torch.equal(Detector(1000, pattern_seed=1, **settings)(FLAT), lit)


def test_wells_fill_and_the_converter_clips():
    ramp = torch.tensor([[0.1, 0.4, 0.9]], requires_grad=True)
    frame = Detector(1000, shot_noise=False, full_well=500, output="counts")(ramp)
    assert_close(frame, torch.tensor([[100.0, 400, 500]]))
    counts = Detector(1000, shot_noise=False, gain=3, bits=8, output="counts")(ramp)
    assert counts.tolist() == [[33, 133, 255]]
    assert_close(torch.autograd.grad(counts.sum(), ramp)[0], torch.tensor([[1000 / 3, 1000 / 3, 0]]))


@pytest.mark.parametrize("photons", [0.5, 1000.0])
def test_the_gradient_is_unbiased_for_the_mean(photons):
    intensity = FLAT.clone().requires_grad_()
    Detector(photons)(intensity, generator=seeded()).sum().backward()
    spread = math.sqrt(photons) / (2 * (photons + 1))
    assert float(intensity.grad.mean()) == pytest.approx(1, abs=5 * spread / math.sqrt(FLAT.numel()))


@given(st.floats(-1e-5, 0))
def test_round_off_below_zero_is_darkness(value):
    intensity = torch.full((2, 2), value, requires_grad=True)
    frame = Detector(1e6)(intensity)
    frame.sum().backward()
    assert not frame.any()
    assert_close(intensity.grad, torch.ones(2, 2))


def test_bad_input_is_refused_or_stays_visible():
    with pytest.raises(ValueError, match="negative"):
        Detector(10)(-FLAT)
    with pytest.raises(ValueError, match="multiples"):
        Detector(10, binning=3)(FLAT)
    assert Detector(10)(torch.tensor([[math.nan, math.inf]])).isnan().all()


@pytest.mark.parametrize("level", [1e4, 1e14])
def test_counts_too_large_for_an_integer_keep_their_mean_and_variance(level):
    light = torch.full((100, 100), level, dtype=torch.float64)
    counts = Detector(1e6, output="counts")(light, generator=torch.Generator().manual_seed(0))
    scores = (counts - 1e6 * level) / (1e6 * level) ** 0.5
    assert abs(float(scores.mean())) < 0.04
    assert float(scores.std()) == pytest.approx(1, abs=0.03)


def test_a_seed_is_no_draw():
    with pytest.raises(TypeError, match="generator="):
        Detector(100)(torch.ones(2, 2), draw=3)


@simulates_cuda
def test_a_frame_on_cuda_skips_all_the_numbers_that_its_counts_may_use(monkeypatch):
    """Torch moves on by 20 for each draw, and cuRAND uses one more than the count below a mean of 64."""
    draws, poisson = [], torch.poisson
    monkeypatch.setattr(torch, "poisson", lambda *args: draws.append(args) or poisson(*args))
    sensor = Detector(photons=60)
    with FakeTensorMode():
        sensor(torch.ones(8, 8, device="cuda"))
    assert stats.poisson(64).sf(20 * len(draws) - 1) < 1e-12
