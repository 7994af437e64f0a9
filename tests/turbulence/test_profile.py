import math

import pytest
import torch
from scipy import integrate

from torchoptics import SamplingWarning
from torchoptics.turbulence import (
    TYPICAL_CN2,
    Atmosphere,
    Profile,
    Turbulence,
    adiabatic_index_change,
    air_refractivity,
    cn2_from_temperature,
)

K = 2 * math.pi / 1e-6


def near(expected, rel=3e-3):
    return pytest.approx(expected, rel=rel, abs=0)


def test_the_air_in_millibars():
    assert float(air_refractivity(1e5, 300.0)) == near(79e-6 * 1000 / 300)
    assert float(cn2_from_temperature(1e5, 300.0, 0.2, 8.0)) == near((79e-6 * 1000 / 300**2) ** 2 * 0.04 / 4)
    assert float(adiabatic_index_change(1e5, 300.0, 0.2)) == near(79e-6 * 1000 * 0.2 / (0.4 * 300**2))
    with pytest.raises(ValueError, match="kelvin"):
        air_refractivity(1e5, 20.0)
    with pytest.warns(UserWarning, match="pascals"):
        air_refractivity(1013.0, 288.0)


def test_a_uniform_path_has_the_textbook_numbers():
    path = Profile.uniform(1e-15, 2e3, wind=5.0)
    r0 = (0.423 * K**2 * 1e-15 * 2e3) ** -0.6
    assert float(path.r0(1e-6)) == near(r0)
    assert float(path.r0(1e-6, wave="spherical")) == near(r0 * (8 / 3) ** 0.6)
    assert float(path.seeing(1e-6)) == near(0.976e-6 / r0)
    assert float(path.coherence_time(1e-6)) == near(0.314 * r0 / 5)
    assert float(path.isoplanatic_angle(1e-6)) == near(0.314 * r0 / 2e3 * (8 / 3) ** 0.6)
    rytov = 1e-15 * K ** (7 / 6) * 2e3 ** (11 / 6)
    assert float(path.rytov_variance(1e-6)) == near(1.23 * rytov)
    assert float(path.rytov_variance(1e-6, wave="spherical")) == near(0.5 * rytov, 0.01)


def test_a_slant_is_a_longer_path():
    short, long = (Profile.uniform(1e-15, length, wind=5.0) for length in (1e3, 2e3))
    for name in ("r0", "seeing", "isoplanatic_angle", "coherence_time", "rytov_variance"):
        slanted = getattr(short, name)([1e-6, 2e-6], zenith_angle=math.pi / 3)
        torch.testing.assert_close(slanted, getattr(long, name)([1e-6, 2e-6]), rtol=1e-9, atol=0)


def test_hufnagel_valley_earns_its_name():
    def cn2(h):
        aloft = 0.00594 * (21 / 27) ** 2 * (1e-5 * h) ** 10 * math.exp(-h / 1000)
        return 1e14 * (aloft + 2.7e-16 * math.exp(-h / 1500) + 1.7e-14 * math.exp(-h / 100))

    profile, total = Profile.hufnagel_valley(), 1e-14 * integrate.quad(cn2, 0, 3e4, points=[500, 5e3])[0]
    assert float(profile.r0(1e-6)) == near((0.42336 * K**2 * total) ** -0.6, 2e-4)
    assert float(profile.r0(5e-7)) == near(0.05, 0.02) and float(profile.isoplanatic_angle(5e-7)) == near(
        7e-6, 0.02
    )


def test_the_height_table_and_power_laws():
    table = Profile.near_ground()
    assert float(table.cn2[table.heights == 100]) == near(6e-8**2)
    falling = Profile([1, 10, 100], [1e-13, 1e-14, 1e-15], interpolation="power")
    assert float(falling.r0(1e-6)) == near((0.423 * K**2 * 1e-13 * math.log(100)) ** -0.6)


def test_the_weak_regime_check():
    limit = 11 / 6 / (K ** (7 / 6) * 1e3 ** (11 / 6))
    assert Profile.uniform(0.99 * limit, 1e3).check_weak(1e-6)
    assert Profile.uniform(TYPICAL_CN2["weak"], 1e3).check_weak(1e-6)
    with pytest.warns(SamplingWarning, match=r"1\.01.*SplitStep"):
        assert not Profile.uniform(1.01 * limit, 1e3).check_weak(1e-6)


@pytest.mark.parametrize("profile", [Profile.hufnagel_valley(), Profile.near_ground()])
def test_layers_and_slices_keep_the_profiles_strength(profile):
    air = Atmosphere.from_profile(profile, layers=4, reference_wavelength=1e-6)
    assert air.r0 == near(float(profile.r0(1e-6)), 1e-9)
    height = (air.weights @ air.heights ** (5 / 3)) ** 0.6
    assert 0.3143 * air.r0 / height == near(float(profile.isoplanatic_angle(1e-6)))
    down, up = (Turbulence.from_profile(profile, slices=7, towards=end) for end in ("ground", "sky"))
    assert (0.423 * K**2 * down.cn2 * float(profile.heights[-1])) ** -0.6 == near(air.r0)
    assert down.weights.argmax() == 6 and up.weights.argmax() == 0


def test_gradients_reach_the_table():
    cn2 = torch.tensor(1e-15, dtype=torch.float64, requires_grad=True)
    r0 = Profile.uniform(cn2, 1e3).r0(1e-6)
    assert float(torch.autograd.grad(r0, cn2)[0]) == near(-0.6 * r0.item() / 1e-15)


def test_mistakes_are_named():
    for build in (lambda: Profile([0, 1], [1e-15, -1e-15]), lambda: Turbulence(-1e-15)):
        with pytest.raises(ValueError, match=r"cn2=-1e-15.*at least 0"):
            build()
    with pytest.raises(ValueError, match="increasing"):
        Profile([5, 1], 1e-15)
    with pytest.raises(ValueError, match="one for each"):
        Profile([0, 1, 2], [1e-15, 1e-15])
    with pytest.raises(ValueError, match="wind"):
        Profile.near_ground().coherence_time(1e-6)
