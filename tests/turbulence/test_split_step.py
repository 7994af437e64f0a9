import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.contract import seeded
from torchoptics import Grid, SamplingWarning
from torchoptics.propagation import AngularSpectrum
from torchoptics.turbulence import (
    RandomVolume,
    Rytov,
    Screens,
    SplitStep,
    TimeReversal,
    Turbulence,
    structure_function,
)

K = 2 * math.pi / 1e-6


def beam(grid, waist):
    y, x = grid.coordinates()
    return torch.exp(-(y**2 + x**2) / waist**2)


def scintillation(rytov, grid, slices, samples):
    cn2 = rytov / (1.23 * K ** (7 / 6) * 1e3 ** (11 / 6))
    link = SplitStep(grid, 1e-6, 1e3, Turbulence(cn2, slices=slices), boundary="periodic")
    return float(link(torch.ones(samples, *grid.shape), generator=seeded()).abs().pow(4).mean()) - 1


def test_weak_scintillation_follows_rytov_and_strong_saturates():
    assert scintillation(0.05, Grid(64, 4e-3), 8, 24) == pytest.approx(0.05, rel=0.1)
    assert 1 < scintillation(10, Grid(128, 2.5e-3), 16, 2) < 2


@pytest.mark.parametrize("equation", ["helmholtz", "parabolic"])
def test_a_graded_index_guides_its_mode(equation):
    grid, waist, index = Grid((45, 48), (2e-6, 1.8e-6)), 10e-6, 1.5
    y, x = grid.coordinates()
    rate = 2 / (K * index * waist**2)
    contrast = (-index * rate**2 * (y**2 + x**2) / 2).expand(60, -1, -1)
    link = SplitStep(grid, 1e-6, 1e-3, contrast, medium_index=index, equation=equation)
    expected = beam(grid, waist) * torch.exp(
        torch.tensor(1j * (K * index - rate) * 1e-3, dtype=torch.complex128)
    )
    assert_close(link(beam(grid, waist)), expected, atol=2e-3, rtol=0)


def test_screens_stand_where_they_are_put():
    grid = Grid((15, 18), (1e-6, 4e-7))
    path = 3e-8 * torch.randn(2, *grid.shape, dtype=torch.float64, generator=seeded())
    free = AngularSpectrum(grid, 1e-6, 1e-6, boundary="periodic")
    field = free(beam(grid, 3e-6), distance=1e-6) * torch.exp(1j * K * path[0])
    expected = free(field, distance=4e-6) * torch.exp(1j * K * path[1])
    link = SplitStep(grid, 1e-6, 5e-6, Screens(path, positions=[0.2, 1.0]), boundary="periodic")
    assert_close(link(beam(grid, 3e-6)), expected)


@pytest.mark.parametrize("share_of_nyquist", [0.4, 0.8])
def test_light_that_leaves_does_not_come_back(share_of_nyquist):
    grid = Grid((1, 256), 1e-3)
    field = beam(grid, 0.02) * torch.exp(1j * math.pi * share_of_nyquist * grid.coordinates()[1] / 1e-3)
    one_window = 0.256 / (1e-6 * share_of_nyquist / 2e-3)
    assert float(SplitStep(grid, 1e-6, one_window)(field).abs().max()) < 1e-3
    assert float(SplitStep(grid, 1e-6, one_window, boundary="periodic")(field).abs().max()) > 0.5


def test_the_coherence_of_a_plane_wave_is_frieds():
    grid = Grid(48, 0.01)
    link = SplitStep(grid, 1e-6, 300.0, Turbulence(1e-14, slices=3))
    field = link(torch.ones(300, 48, 48), generator=seeded())[:, 14:34, 14:34]
    for lag in (2, 6, 12):
        theory = math.exp(-structure_function(0.01 * lag, (0.423 * K**2 * 1e-14 * 300) ** -0.6) / 2)
        samples = (field[..., lag:] * field[..., :-lag].conj()).real.mean((1, 2))
        assert float(samples.mean()) == pytest.approx(theory, abs=4 * float(samples.std()) / 300**0.5)


@given(st.integers(1, 7), st.integers(2, 7), st.integers(1, 3))
def test_a_periodic_medium_conserves_power_and_its_volume_is_the_same_air(rows, columns, slices):
    link = SplitStep(
        Grid((rows, columns), 5e-3), 1e-6, 200.0, Turbulence(1e-14, slices=slices), boundary="periodic"
    )
    field, draw = (
        torch.randn(2, rows, columns, generator=seeded()).double(),
        link.sample(2, generator=seeded()),
    )
    output = link(field, draw=draw)
    assert_close(output.abs().square().sum(), field.square().sum())
    assert_close(link(field, medium=link.volume(draw.double())), output)


def test_checkpoints_keep_the_gradient_and_save_activations():
    results = []
    for checkpoint in (False, True):
        cn2, sizes = torch.tensor(1e-14, requires_grad=True), []
        link = SplitStep(Grid(32, 5e-3), 1e-6, 300.0, Turbulence(cn2), checkpoint=checkpoint)
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t, s=sizes: s.append(t.nbytes) or t, lambda t: t
        ):
            loss = link(torch.ones(4, 32, 32), generator=seeded()).abs().pow(4).mean()
        results.append((torch.autograd.grad(loss, cn2)[0], sum(sizes)))
    assert_close(results[0][0], results[1][0])
    assert results[1][1] < results[0][1] / 3


@pytest.mark.parametrize(
    ("length", "correlation", "law"),
    [
        (None, "gaussian", lambda r: float(r == 0)),
        (1.5, "gaussian", lambda r: math.exp(-((r / 1.5) ** 2) / 2)),
        (1.5, "exponential", lambda r: math.exp(-r / 1.5)),
        (1.5, lambda z, y, x: (1 + z * z + y * y + x * x) ** -2, lambda r: (1 + (r / 1.5) ** 2) ** -2),
    ],
)
def test_random_volumes_have_their_covariance(length, correlation, law):
    medium = RandomVolume(1e-6, length, slices=8, correlation=correlation)
    link = SplitStep(Grid((7, 8), (1.0, 0.8)), 1e-6, 9.6, medium)
    volume = link.volume(link.sample(300, generator=seeded())) / 1e-6
    for z, y, x in ((0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 2), (1, 1, 1), (7, 0, 0), (0, 0, 7)):
        products = (volume[:, z:, y:, x:] * volume[:, : 8 - z, : 7 - y, : 8 - x]).mean((1, 2, 3))
        expected = law(math.hypot(1.2 * z, y, 0.8 * x))
        assert float(products.mean()) == pytest.approx(expected, abs=4 * float(products.std()) / 300**0.5)


def test_coarse_steps_warn_with_a_count_that_will_do():
    grid, field = Grid(16, 2e-3), torch.ones(16, 16)
    with pytest.warns(SamplingWarning, match="Use 5 slices"):
        SplitStep(grid, 1e-6, 1e3, Turbulence(5e-14, slices=2))(field)
    SplitStep(grid, 1e-6, 1e3, Turbulence(5e-14, slices=5))(field)
    ripple = torch.randn(1, 16, 16, generator=seeded())
    with pytest.warns(SamplingWarning, match="slices or more"):
        SplitStep(grid, 1e-6, 10.0, 8e-9 * ripple)(field)
    with pytest.warns(SamplingWarning, match="times finer"):
        SplitStep(grid, 1e-6, 10.0, Screens(1e-6 * ripple))(field)
    with pytest.warns(SamplingWarning, match="jump the absorber"):
        SplitStep(grid, 1e-6, 1e5)(field)
    with pytest.warns(SamplingWarning, match="correlation_length"):
        SplitStep(grid, 1e-6, 0.03, RandomVolume(1e-9, 0.05))(field)


def test_mistakes_are_named():
    grid, field = Grid(8, 5e-3), torch.ones(8, 8)
    link = SplitStep(grid, 1e-6, 10.0, Turbulence(1e-14))
    for call, message in (
        (lambda: link.adjoint(field), "draw="),
        (lambda: link(field, draw=torch.zeros(3, 4)), "draw must be"),
        (lambda: link(field, medium=torch.zeros(2, 8, 9)), "match the grid"),
        (lambda: link(field, medium=None, draw=link.sample()), "random medium"),
        (lambda: Screens(torch.ones(2, 8, 8)), "not a phase"),
        (lambda: Screens(torch.zeros(2, 8, 8), positions=[0.5, 0.1]), "increasing"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("name", ["distance", "wavelength"])
@pytest.mark.parametrize("kind", ["forward", "adjoint", "rytov", "reversal"])
@pytest.mark.parametrize("loss", [lambda u: u.abs() ** 4, lambda u: u.real], ids=["intensity", "field"])
def test_single_precision_gradients_survive_the_carrier_of_a_long_path(kind, name, loss):
    grid, optics = Grid((33, 40), 6e-3), {"wavelength": 1.1e-6, "distance": 500.3}
    link = (Rytov if kind == "rytov" else SplitStep)(grid, **optics, medium=Turbulence(1e-15, slices=3))
    call = link.adjoint if kind == "adjoint" else TimeReversal(link, 0.03) if kind == "reversal" else link
    draw, slopes = link.sample(generator=seeded()), []
    for dtype in (torch.float32, torch.float64):
        value = torch.tensor(optics[name], dtype=torch.float64, requires_grad=True)
        loss(call(beam(grid, 0.02).to(dtype), draw=draw, **{name: value})).sum().backward()
        slopes.append(float(value.grad))
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-3)


def test_an_index_in_place_of_a_contrast_is_refused():
    with pytest.raises(ValueError, match="less medium_index"):
        SplitStep(Grid(8, 2e-7), 520e-9, 5e-6, torch.full((4, 8, 8), 1.36), medium_index=1.33)
