import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from torch.testing import assert_close

from tests.contract import seeded
from torchoptics import Grid, SamplingWarning
from torchoptics.pupils import Pupil
from torchoptics.roughness import (
    AnisotropicPSD,
    BandPSD,
    GaussianPSD,
    MeasuredPSD,
    MirrorTerm,
    PowerLawPSD,
    RoughMirror,
    RoughSurface,
    harvey_shack,
    validity_report,
)

WAVELENGTH = 5e-7
K = 4 * math.pi / WAVELENGTH


def far_field(field):
    """The share of the power in each plane wave, averaged over a batch."""
    power = torch.fft.fftshift(torch.fft.fft2(field), (-2, -1)).abs().square().mean(0)
    return power / power.sum()


@pytest.mark.parametrize("phase", [1e-4, 0.3, 2.0, 30.0, 300.0])
def test_the_general_model_is_the_beckmann_series(phase):
    length = 1e-2
    alpha = torch.linspace(0, 4, 30).double() * max(phase, 1) * WAVELENGTH / (2 * math.pi * length)
    m = torch.arange(1, 2 * phase**2 + 60, dtype=torch.float64)[:, None]
    poisson = torch.exp(2 * m * math.log(phase) - phase**2 - torch.lgamma(m + 1))
    area = 2 * math.pi * (length / WAVELENGTH) ** 2 / m
    expected = (poisson * area * torch.exp(-math.pi * area * alpha**2)).sum(0)
    found = harvey_shack(GaussianPSD(phase / K, length), 0.6 * alpha, 0.8 * alpha, wavelength=WAVELENGTH)
    assert_close(found, expected, rtol=1e-3, atol=0)


@pytest.mark.parametrize("phase", [0.2, 1.5, 6.0])
def test_a_six_decade_spectrum_scatters_the_predicted_total(phase):
    alpha = torch.logspace(-10, 0, 20_000, dtype=torch.float64)
    brdf = harvey_shack(PowerLawPSD(phase / K, 2.5, 0.1, 1e5), 0.0, alpha, wavelength=WAVELENGTH)
    assert float(torch.trapezoid(2 * math.pi * alpha * brdf, alpha)) == approx(
        1 - math.exp(-(phase**2)), rel=2e-3
    )


def test_the_smooth_model_has_both_cosines_and_a_horizon():
    psd, angle = GaussianPSD(1e-10, 2e-7), 0.6
    scattered = torch.tensor([-0.5, 0.6, 1.2], dtype=torch.float64)
    offset = scattered.sin() - math.sin(angle)
    expected = (
        K**2 / WAVELENGTH**2 * math.cos(angle) * scattered.cos() * psd.density(0.0, offset / WAVELENGTH)
    )
    options = {"wavelength": WAVELENGTH, "incidence": angle}
    assert_close(harvey_shack(psd, 0.0, offset, model="smooth", **options), expected)
    assert float(harvey_shack(psd, 0.0, 0.0, **options)) == approx(float(expected[1]), rel=1e-4)
    assert (
        harvey_shack(psd, 0.0, 0.5, **options) == 0 == harvey_shack(psd, 0.0, 0.5, model="smooth", **options)
    )
    with pytest.warns(SamplingWarning, match="general"):
        harvey_shack(psd, 0.0, 0.0, wavelength=1e-9, model="smooth")


def test_parameters_of_the_halo_broadcast():
    psd, alpha = BandPSD([[2e-8], [5e-8]], 100, [200, 300, 400]), torch.linspace(0, 3e-4, 7)
    batch = harvey_shack(psd, 0.0, alpha, wavelength=[4e-7, 5e-7, 6e-7])
    assert batch.shape == (2, 3, 7) and batch.dtype == torch.float32
    assert_close(
        batch[1, 1], harvey_shack(BandPSD(5e-8, 100, 300), 0.0, alpha, wavelength=5e-7), rtol=1e-3, atol=1
    )


@pytest.mark.parametrize("phase", [0.5, 5.0])
def test_a_measured_table_scatters_as_its_formula_does(phase):
    grid, psd = Grid((63, 75), 4e-4), AnisotropicPSD(GaussianPSD(phase / K, 1e-3), 2, angle=0.5)
    measured = MeasuredPSD(torch.zeros(grid.shape), grid)
    measured.values = psd.density(*grid.frequencies())
    y, x = (f * WAVELENGTH for f in grid.frequencies())
    expected = harvey_shack(psd, y, x, wavelength=WAVELENGTH)
    assert_close(
        harvey_shack(measured, y, x, wavelength=WAVELENGTH), expected, rtol=0, atol=1e-4 * expected.max()
    )


@pytest.mark.parametrize("shape", [(128, 128), (105, 135)])
def test_a_smooth_band_scatters_into_a_hollow_cone(shape):
    grid, phase = Grid(shape, 1e-5), 0.15
    mirror = RoughMirror(grid, WAVELENGTH, BandPSD(phase / K, 1.5e4, 3e4))
    beam = torch.outer(*map(torch.hann_window, shape))  # Hard edges would diffract light into the hollow.
    power, f = (
        far_field(mirror(beam.expand(16, *shape), generator=seeded())),
        torch.hypot(*grid.frequencies()),
    )
    total = power[f > 2e3].sum()
    assert float(total) == approx(1 - math.exp(-(phase**2)), rel=0.05)
    assert power[(f > 1.4e4) & (f < 3.1e4)].sum() > 0.95 * total
    assert power[(f > 2e3) & (f < 1.3e4)].mean() < 0.02 * power[(f > 1.6e4) & (f < 2.9e4)].mean()


@pytest.mark.parametrize("angle", [0.0, 0.7])
def test_waves_give_the_general_halo_between_the_regimes(angle):
    grid, psd = Grid((96, 125), 1e-4), AnisotropicPSD(BandPSD(1.5 / K, 500, 900), 1.5, angle=0.5)
    field = RoughMirror(grid, WAVELENGTH, psd, incidence=angle)(torch.ones(200, 96, 125), generator=seeded())
    (fy, fx), power = grid.frequencies(), far_field(field)
    brdf = harvey_shack(
        psd, fy * WAVELENGTH, fx * WAVELENGTH * math.cos(angle), wavelength=WAVELENGTH, incidence=angle
    )
    expected = brdf * WAVELENGTH**2 * math.cos(angle) / math.prod(grid.extent)
    power[48, 62] = expected[48, 62]
    blocks = [p.reshape(8, 12, 5, 25).sum((1, 3)) for p in (power.double(), expected)]
    assert_close(*blocks, rtol=0, atol=0.05 * blocks[1].max())


@given(st.floats(-1e-4, 1e-4), st.floats(-1, 1))
def test_a_tilted_mirror_turns_a_wave_by_twice_the_tilt(tilt, angle):
    grid = Grid((9, 12), 1e-4)
    surface = RoughSurface(None, 0.01, figure={2: tilt * 0.005})
    field = RoughMirror(grid, WAVELENGTH, surface, incidence=angle)(torch.ones(9, 12, dtype=torch.float64))
    assert_close(field, torch.exp(-1j * K * tilt * grid.coordinates()[1]).expand(9, 12))


def test_channels_share_a_surface_and_its_height_is_the_label():
    grid, wavelength = Grid((16, 21), 1e-3), torch.tensor([4e-7, 6e-7], dtype=torch.float64)
    mirror = RoughMirror(grid, wavelength, GaussianPSD(2e-8, 3e-3))
    ones = torch.ones(3, 2, 16, 21, dtype=torch.float64)
    draw = mirror.sample(ones, generator=seeded())
    height = mirror.height(draw.double())
    assert height.shape == (3, 1, 16, 21)
    assert_close(mirror(ones, draw=draw), torch.exp(-4j * math.pi * height / wavelength[:, None, None]))
    for call in (lambda: mirror.adjoint(ones), mirror.height, lambda: mirror(ones[:2], draw=draw)):
        with pytest.raises(ValueError, match="draw"):
            call()


def test_the_pupil_term_adds_to_the_aberrations():
    grid, surface = Grid((49, 56), 2e-3), RoughSurface(GaussianPSD(2e-8, 0.01), 0.045, seed=2)
    y, x = grid.coordinates()
    own, inside = Pupil({4: 5e-8}).double(), y**2 + x**2 < 0.043**2
    both = Pupil({4: 5e-8}, terms=[MirrorTerm(surface)]).double()
    added = both.wavefront(grid, 0.045) - own.wavefront(grid, 0.045)
    assert_close(added[inside], -2 * surface.height(y, x)[inside], rtol=0, atol=1e-18)
    reflected = RoughMirror(grid, WAVELENGTH, surface)(own(grid, 0.045, WAVELENGTH))
    assert_close(both(grid, 0.045, WAVELENGTH)[inside], reflected[inside])
    doubled = both.wavefront(grid, 0.045, rms=4e-8) - own.wavefront(grid, 0.045)
    assert_close(doubled, 2 * added, rtol=0, atol=1e-15)
    oblique = Pupil(terms=[MirrorTerm(surface, incidence=math.pi / 3)]).double().wavefront(grid, 0.045)
    assert_close(oblique[inside], -surface.height(y / 2, x)[inside], rtol=0, atol=1e-18)


def test_the_pupil_term_is_definite_and_warns_of_fine_roughness():
    psd = GaussianPSD(2e-8, 2e-3)
    with pytest.raises(ValueError, match="seed"):
        MirrorTerm(RoughSurface(psd, 0.05))
    surface = RoughSurface(psd, 0.05, seed=0)
    with pytest.warns(SamplingWarning, match=r"finer than 20 samples.*Use (\d+) samples") as caught:
        Pupil(terms=[MirrorTerm(surface)])(Grid(24, 0.1), 1.0, WAVELENGTH)
    advised = int(str(caught[0].message).split("Use ")[1].split()[0])
    Pupil(terms=[MirrorTerm(surface)])(Grid(advised, 2 / advised), 1.0, WAVELENGTH)


def test_the_validity_report():
    report = validity_report(
        GaussianPSD(1e-7, 1e-6), wavelength=WAVELENGTH, incidence=math.pi / 3, distance=1.0
    )
    criteria = report.gentle, report.slope, report.smooth, report.near_field, report.rough
    assert [c.value for c in criteria] == approx([0.2, 0.1 * math.sqrt(2), 0.2, 2e-6, 0.4 * math.pi])
    assert [c.holds for c in criteria] == [False, True, False, False, False]
    polished = validity_report(GaussianPSD(1e-9, 1e-2), wavelength=WAVELENGTH, distance=1.0)
    assert polished.gentle.holds and polished.smooth.holds and polished.near_field.holds
    assert str(report).count("FAILS") == 4


def test_a_definite_mirror_stays_the_same_under_any_generator():
    surface, ones = RoughSurface(GaussianPSD(2e-8, 0.01), 0.02, seed=4), torch.ones(2, 15, 16)
    mirror = RoughMirror(Grid((15, 16), 3e-3), WAVELENGTH, surface)
    assert_close(mirror(ones, generator=seeded()), mirror(ones))
    assert_close(mirror(ones, draw=mirror.sample(ones, generator=seeded())), mirror(ones))
    assert mirror(ones)[0, 0, 0] == 0 and float(mirror(ones)[0, 7, 8].abs()) == approx(1)


@pytest.mark.parametrize("bounded", [False, True])
def test_colours_see_one_mirror_and_a_list_of_draws_is_one_for_each_sample(bounded):
    grid, psd = Grid((21, 24), 1e-3), GaussianPSD(2e-9, 3e-3)
    mirror = RoughMirror(grid, WAVELENGTH, RoughSurface(psd, 0.02) if bounded else psd)
    blue, red = mirror(torch.ones(grid.shape), wavelength=[4e-7, 8e-7], generator=seeded())
    assert_close(red**2, blue)
    draw = mirror.sample(torch.ones(3, *grid.shape), generator=seeded())
    reflected = mirror(torch.ones(3, 3, *grid.shape), draw=draw)
    assert_close(reflected, mirror(torch.ones(grid.shape), draw=draw)[:, None].expand_as(reflected))
