import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torchoptics.spikes import field_rotation, field_rotation_rate, rubin_photons, rubin_spikes

OMEGA = 7.292115e-5
sites = st.tuples(st.floats(-1.5, 1.5), st.floats(0, 6.28), st.floats(0.1, 1.3))


def test_reference_values(reference):
    for case in reference["field_rotation"]["cases"]:
        site = (math.radians(case[f"{name}_deg"]) for name in ("latitude", "azimuth", "altitude"))
        assert float(field_rotation(*site, case["time"])) == pytest.approx(case["angle"], rel=1e-6)


@given(sites, st.floats(-2000, 2000))
def test_it_is_minus_the_change_in_parallactic_angle(site, time):
    latitude, azimuth, altitude = site
    s, c = math.sin(latitude), math.cos(latitude)
    north, east, up = (
        math.cos(altitude) * math.cos(azimuth),
        math.cos(altitude) * math.sin(azimuth),
        math.sin(altitude),
    )
    hour = math.atan2(-east, up * c - north * s) + OMEGA * np.array([0, time])
    declination = math.asin(up * s + north * c)
    parallactic = np.arctan2(
        c * np.sin(hour), s * math.cos(declination) - c * math.sin(declination) * np.cos(hour)
    )
    assert float(field_rotation(*site, time)) == pytest.approx(-np.diff(np.unwrap(parallactic))[0], abs=1e-8)


@given(sites)
def test_the_rate(site):
    latitude, azimuth, altitude = site
    start = OMEGA * math.cos(latitude) * math.cos(azimuth) / math.cos(altitude)
    assert float(field_rotation_rate(*site)) == pytest.approx(start, abs=1e-15)
    time = torch.tensor([-900.0, 0.0, 2500.0, 43000.0], dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(field_rotation(*site, time).sum(), time)
    assert_close(field_rotation_rate(*site, time), slope, rtol=1e-8, atol=1e-14)


@pytest.mark.parametrize("zenith", [math.pi / 2, torch.tensor(math.pi / 2), [1.0, math.pi / 2]])
def test_the_zenith_gets_a_clear_message(zenith):
    for call in (
        lambda: field_rotation(-0.53, 0.0, zenith, 30.0),
        lambda: field_rotation_rate(-0.53, 0.0, zenith),
        lambda: rubin_photons(azimuth=0.0, altitude=zenith),
        lambda: rubin_spikes(8, azimuth=0.0, altitude=1.0, exposure=30.0)(torch.ones(8, 8), altitude=zenith),
    ):
        with pytest.raises(ValueError, match="zenith, where the field rotation is undefined"):
            call()


def test_a_track_through_the_zenith():
    site = 0.0, math.pi / 2, math.pi / 2 - 100 * OMEGA
    with pytest.raises(ValueError, match="time=100 s the star is at the zenith"):
        field_rotation(*site, [50.0, 100.0])
    assert field_rotation(*site, [99.0, 101.0]).abs().tolist() == pytest.approx([0, math.pi], abs=1e-9)
    layer, times = rubin_photons(azimuth=site[1], altitude=site[2]), torch.tensor([99.0, 100.0, 101.0])
    assert layer(torch.tensor([[3.0, 0.0]] * 3), times=times, latitude=0.0).kick.isfinite().all()


def test_degrees_are_refused():
    with pytest.raises(ValueError, match="radians"):
        field_rotation(-0.53, 0.8, 60.0, 30.0)
