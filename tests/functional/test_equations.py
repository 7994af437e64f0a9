"""The public functions against independent forms, and under torch's transforms."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, special
from torch.testing import assert_close

from tests.contract import seeded
from tests.propagation.exact import gaussian, paraxial_beam
from torchoptics import Grid
from torchoptics import functional as F
from torchoptics.propagation import AngularSpectrum

SCIPY = {"zero": "constant", "reflect": "reflect", "edge": "nearest", "periodic": "wrap"}
sizes = st.lists(st.integers(1, 9), min_size=3, max_size=3)


def noise(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=seeded(math.prod(shape)))


@pytest.mark.parametrize("boundary", SCIPY)
@given(shape=sizes, widths=sizes, dims=st.sampled_from([2, 3]))
def test_convolve_equals_the_direct_sum(boundary, shape, widths, dims):
    image, psf = noise(*shape[:dims]), noise(*widths[:dims]) + 1
    expected = ndimage.convolve(image.numpy(), psf.numpy(), mode=SCIPY[boundary])
    if boundary == "reflect":  # SciPy mirrors only a few times, so give it the mirror images.
        wide = ndimage.convolve(np.pad(image.numpy(), 9, "symmetric"), psf.numpy())
        expected = wide[(slice(9, -9),) * dims]
    assert_close(F.convolve(image, psf, dims, boundary), torch.from_numpy(expected))
    planned, other = F.plan_convolution(psf, image.shape, boundary), image.flip(-1) + 1
    assert_close((planned(image) * other).sum(), (image * planned.adjoint(other)).sum())


def test_mirrored_edges_keep_the_light_of_every_point():
    psf = torch.exp(-(torch.hypot(*Grid(31, 1.0).coordinates()) ** 2) / 30)
    images = F.convolve(torch.eye(42).double().reshape(42, 6, 7), psf / psf.sum(), boundary="reflect")
    assert_close(images.sum((1, 2)), torch.ones(42).double())
    assert_close(images.sum(0), torch.ones(6, 7).double())


@pytest.mark.parametrize("distance", [2e-3, -2e-3, 0.012])
def test_angular_spectrum_gives_the_gaussian_beam_and_the_layers_result(distance):
    grid = Grid((63, 80), (6e-6, 5e-6))
    beam = gaussian(grid, 5e-5).to(torch.complex128)
    field = F.angular_spectrum(beam, spacing=grid.spacing, wavelength=532e-9, distance=distance)
    assert_close(field, paraxial_beam(grid, 5e-5, 532e-9, distance), rtol=0, atol=2e-5)
    assert_close(field, AngularSpectrum(grid, 532e-9, distance)(beam))


def test_the_transfer_function_advances_a_plane_wave_and_damps_an_evanescent_one():
    f, zero = torch.tensor([1.2e6, 2.5e6]).double(), torch.zeros(()).double()
    kernel = F.transfer_function(zero, f, 500e-9, 1e-7, evanescent="decay", dtype=torch.float64)
    assert_close(kernel, torch.exp(2j * math.pi * 1e-7 * torch.sqrt(4e12 - f**2 + 0j)))
    assert F.transfer_function(zero, f, 500e-9, 1e-7)[1] == 0


def test_a_disc_gives_airys_pattern_and_the_chinese_hat():
    disc = F.soft_step(64 - torch.hypot(*Grid(129, 1.0).coordinates()))
    psf = F.psf_from_pupil(disc, (255, 256), oversampling=2 * 128 / 129)
    lost = disc.square().sum() / disc.sum()  # The grey rim passes less light than its area would.
    r = (math.pi / 2 * torch.hypot(*Grid((255, 256), 1.0).coordinates())).clamp(min=1e-9)
    assert_close(psf * lost, math.pi / 16 * (2 * special.j1(r) / r) ** 2, rtol=0, atol=2e-4)
    u = torch.arange(128).double() / 128
    hat = 2 / math.pi * (u.acos() - u * (1 - u * u).sqrt())
    assert_close(F.otf(psf * lost)[127, 132:].real, hat[4:], rtol=0, atol=2e-3)  # The far wings are cut off.


@pytest.mark.parametrize("pitch", [2, 3, 2.4, (1.5, 3)])
def test_pixel_average_integrates_a_wave(pitch):
    def wave(grid):
        y, x = grid.coordinates()
        return torch.cos(2 * math.pi * (2 * y / 21 + 3 * x / 24) + 0.3)

    pixels = Grid((5, 6), pitch)
    box = np.sinc(2 / 21 * pixels.spacing[0]) * np.sinc(3 / 24 * pixels.spacing[1])
    assert_close(F.pixel_average(wave(Grid((21, 24), 1.0)), pitch, (5, 6)), wave(pixels) * box)


def test_pixel_average_takes_counts():
    for pitch in (2, 2.5):
        assert_close(F.pixel_average(torch.full((8, 8), 100), pitch, (3, 3)), torch.full((3, 3), 100.0))


def test_a_psf_does_not_repeat_in_a_wide_window():
    pupil = torch.ones(16, 12).double()
    psf = F.psf_from_pupil(pupil, 65)
    y, x = (np.arange(-32, 33) / 2 for _ in range(2))
    rows, columns = (
        special.diric(2 * np.pi * t / n, n) ** 2 * (abs(t) <= n / 2) for t, n in ((y, 16), (x, 12))
    )
    assert_close(psf, torch.from_numpy(np.outer(rows, columns) / 4))
    assert float(psf.sum()) == pytest.approx(1)


@pytest.mark.filterwarnings("ignore::torchoptics.SamplingWarning")
@given(shape=st.tuples(st.integers(1, 70), st.integers(2, 70)), millimetres=st.floats(-40, 40))
def test_angular_spectrum_pads_as_the_layer_does(shape, millimetres):
    field, colours, z = noise(*shape, dtype=torch.complex128), [532e-9, 450e-9], millimetres * 1e-3
    layer = AngularSpectrum(Grid(shape, 5e-6), colours, z)
    assert_close(F.angular_spectrum(field, 5e-6, colours, z), layer(field))


@pytest.mark.parametrize("dynamic", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_distance_that_cannot_be_read_gets_enough_padding(dynamic):
    """Light from one corner reaches the opposite one, where the least padding's band limit would dim it."""
    grid, z = Grid(64, 5e-6), torch.tensor(8e-3).double()
    y, x = grid.coordinates()
    beam = torch.exp(-((y + 1.2e-4) ** 2 + (x + 1.2e-4) ** 2) / 1e-10)
    torch.compiler.reset()
    function = torch.compile(F.angular_spectrum, backend="aot_eager", fullgraph=True, dynamic=dynamic)
    compiled = partial(function, beam, 5e-6, 532e-9)
    right = F.angular_spectrum(beam, 5e-6, 532e-9, z, padding=16)
    assert_close(compiled(z), right, rtol=0, atol=1e-4 * float(right.abs().max()))
    assert_close(compiled(z / 8), F.angular_spectrum(beam, 5e-6, 532e-9, z / 8), rtol=0, atol=1e-12)
    with pytest.raises(ValueError, match="evanescent"):
        F.angular_spectrum(beam, 5e-6, 532e-9, z, evanescent="keep")


IMAGE, FIELD, F1 = noise(6, 7), noise(6, 7, dtype=torch.complex128), torch.linspace(0, 1e6, 7).double()
OF_A_NUMBER = {
    "angular_spectrum": lambda t: F.abs2(F.angular_spectrum(FIELD, 2e-5, 532e-9, 1e-4 * t)),
    "transfer_function": lambda t: F.transfer_function(F1[:, None], F1, 5e-7 * t, 1e-6, dtype=t.dtype).real,
    "defocus_path": lambda t: F.defocus_path(2.0, (F1 / 2e6 * t) ** 2, 1.33 * t),
    "psf_from_pupil": lambda t: F.psf_from_pupil(torch.exp(1j * t * IMAGE), 9, oversampling=2 * t),
    "otf": lambda t: F.otf((t * IMAGE).sin(), (8, 9)).imag,
    "convolve": lambda t: F.convolve((t * IMAGE).sin(), (t * IMAGE[:3, :4]).cos(), boundary="reflect"),
    "convolve, 3-D": lambda t: F.convolve((t * IMAGE).view(2, 3, 7).sin(), t * IMAGE.view(3, 2, 7), dims=3),
    "pixel_average": lambda t: F.pixel_average(IMAGE, 1.7 * t, (3, 3)),
    "zoom_dft": lambda t: F.zoom_dft(FIELD, 1.0, (4, 5), 0.1 * t, centre=0.05 * t).real,
}


@pytest.mark.parametrize("name", OF_A_NUMBER)
def test_a_function_works_under_every_transform(name):
    function, one, h = OF_A_NUMBER[name], torch.ones((), dtype=torch.float64), 1e-4
    behind, middle, ahead = (function(one + step) for step in (-h, 0, h))
    loose = {"rtol": 1e-4, "atol": 1e-4}
    assert_close(torch.vmap(function)(torch.stack([one - h, one + h])), torch.stack([behind, ahead]))
    assert_close(torch.func.jacfwd(function)(one), (ahead - behind) / (2 * h), **loose)
    assert_close(torch.func.hessian(function)(one), (ahead - 2 * middle + behind) / h**2, **loose)
    torch.compiler.reset()
    result = torch.compile(function, fullgraph=True, backend="aot_eager")(one.requires_grad_())
    assert_close(result, middle)
    assert_close(torch.autograd.grad(result.sum(), one)[0], (ahead - behind).sum() / (2 * h), **loose)
