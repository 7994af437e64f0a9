import math

import numpy as np
import pytest
import torch
from scipy import signal, special
from torch.testing import assert_close

from torchoptics import Grid
from torchoptics.focus import Dipole, Emitters, FocusPSF, FreeDipole, GibsonLanni, Vortex
from torchoptics.instruments import Confocal, Incoherent, Microscope, Widefield
from torchoptics.pupils import Pupil

GRID, STEP = Grid((13, 16), (9e-8, 8e-8)), 2.5e-7


def scope(light, grid=GRID, wavelength=520e-9, **keywords):
    keywords = {"na": 1.4, "medium_index": 1.515, "boundary": "zero"} | keywords
    return Microscope(grid, wavelength, illumination=light, **keywords).double()


def focus(z, grid=GRID, wavelength=520e-9, **keywords):
    keywords = {"polarization": FreeDipole()} | keywords
    return FocusPSF(grid, wavelength, 1.4, immersion_index=1.515, z=z, **keywords).double()


def point(slices, where, grid=GRID):
    volume = torch.zeros(slices, *grid.shape, dtype=torch.float64)
    volume[where, grid.shape[0] // 2, grid.shape[1] // 2] = 1
    return volume


def random(*shape):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def close(actual, expected, tolerance):
    assert_close(actual, expected, rtol=0, atol=tolerance * float(expected.max()))


@pytest.mark.parametrize("light", [Widefield(STEP, psf_planes=7), Confocal(STEP, 488e-9, psf_planes=7)])
def test_a_volume_is_convolved_with_the_psf(light):
    microscope, volume = scope(light, pupil=Pupil({7: 4e-8, 11: 3e-8}), defocus=1e-7), random(4, 13, 16)
    psf = microscope.psf(Grid((25, 31), GRID.spacing))
    close(microscope(volume), torch.tensor(signal.fftconvolve(volume, psf, "same")), 1e-5)


def test_low_na_agrees_with_the_planar_microscope():
    grid = Grid((24, 27), 8e-7)
    keywords = {"na": 0.1, "medium_index": 1.0, "pupil": Pupil({8: 5e-8, 6: 4e-8}), "defocus": 1e-5}
    image = scope(Widefield(2e-5, vectorial=False), grid, **keywords)(point(2, 1, grid))
    planar = scope(Incoherent(), grid, **keywords).psf(defocus=[3e-5, 1e-5])
    close(image, planar, 3e-3)


@pytest.mark.parametrize("where", [0, 3])
def test_each_slice_has_the_psf_of_its_own_depth(where):
    image = scope(Widefield(STEP, layers=GibsonLanni(6e-7, 1.33)))(point(5, where))
    z = (where - torch.arange(5.0)).double() * STEP * 1.515 / 1.33
    expected = focus(z, layers=GibsonLanni(6e-7 + (where - 2) * STEP, 1.33))()
    unit = scope(Widefield(STEP, psf_planes=1)).psf().max()
    close(image, expected * unit, 1e-5)


def test_fewer_depths_approach_the_exact_image():
    def image(depths):
        return scope(Widefield(STEP, layers=GibsonLanni(3e-6, 1.33), depth_samples=depths))(random(9, 13, 16))

    exact = image(None)
    errors = [float((image(depths) - exact).abs().max() / exact.max()) for depths in (1, 2, 4, 20)]
    assert errors[0] > 0.01 and errors[0] > 2 * errors[1] > 4 * errors[2] and errors[3] == 0


def test_one_depth_is_shift_invariant():
    microscope = scope(Widefield(STEP, layers=GibsonLanni(3e-6, 1.33), depth_samples=1, psf_planes=5))
    close(microscope(point(5, 2)), microscope.psf(), 1e-6)
    close(microscope(point(5, 1))[:4], microscope.psf()[1:], 1e-6)


@pytest.mark.parametrize("boundary", ["edge", "periodic"])
def test_a_uniform_sheet_gives_one_in_every_widefield_plane(boundary):
    sheet = point(4, 1).amax((1, 2), keepdim=True).expand(4, 13, 16)
    close(scope(Widefield(STEP, mask=Vortex()), boundary=boundary)(sheet), torch.ones_like(sheet), 1e-9)
    half = scope(Widefield(STEP), boundary=boundary, pupil=Pupil(amplitude=[[1.0, 0.0]]))
    close(half(sheet), torch.full_like(sheet, 0.5), 1e-4)


def test_light_past_the_critical_angle_fades_with_depth():
    image = scope(Widefield(STEP, layers=GibsonLanni(2e-5, 1.33)), boundary="edge")(torch.ones(1, 13, 16))
    cone = [1 - math.sqrt(1 - (na / 1.515) ** 2) for na in (1.33, 1.4)]
    assert float(image.mean()) == pytest.approx(cone[0] / cone[1], rel=1e-4)


def test_coarse_pixels_integrate_the_light():
    grid = Grid((9, 10), 2e-7)
    psf = scope(Widefield(STEP, psf_planes=1), grid, pixels="area").psf()
    close(psf, Emitters(focus([0.0], grid), [[0, 0, 0]])(), 1e-3)


def test_a_spectrum_a_fixed_dipole_and_a_camera():
    light, volume = Widefield(STEP, dipole=Dipole(0.7)), random(2, 13, 16)
    camera = {"magnification": 50, "pixel_size": 8e-6}
    microscope = scope(light, wavelength=[520e-9, 600e-9], spectrum=[3, 1], **camera)
    first, second = (scope(light, wavelength=w, **camera)(volume) for w in (520e-9, 600e-9))
    close(microscope(volume), 0.75 * first + 0.25 * second, 1e-6)
    assert_close((microscope(volume) * first).sum(), (volume * microscope.adjoint(first)).sum())


def test_a_closed_pinhole_multiplies_the_two_psfs():
    psf = scope(Confocal(STEP, 488e-9, airy_units=0.01, polarization="x", psf_planes=3)).psf()
    expected = focus([STEP, 0, -STEP])() * focus([STEP, 0, -STEP], wavelength=488e-9, polarization="x")()
    close(psf / psf.max(), expected, 2e-4)


@pytest.mark.parametrize("airy_units", [0.5, 1.0, 3.0])
def test_the_pinhole_passes_the_encircled_energy(airy_units):
    grid, keywords = Grid(9, 1e-6), {"na": 0.05, "medium_index": 1.0}
    confocal = scope(Confocal(1e-5, 488e-9, airy_units=airy_units, psf_planes=1), grid, **keywords).psf()
    excitation = scope(Widefield(1e-5, psf_planes=1), grid, 488e-9, **keywords).psf()
    v = airy_units * special.jn_zeros(1, 1)[0]
    assert float(confocal.max() / excitation.max()) == pytest.approx(
        1 - special.j0(v) ** 2 - special.j1(v) ** 2, abs=1e-3
    )


def test_a_confocal_sections_a_sheet():
    sheet = point(7, 0).amax((1, 2), keepdim=True).expand(7, 13, 16)
    response = scope(Confocal(STEP, 488e-9), boundary="periodic")(sheet).mean((1, 2))
    wide = scope(Confocal(STEP, 488e-9, psf_planes=13)).psf(Grid(161, 9e-8)).sum((1, 2))[6:]
    close(response, wide, 1e-4)
    assert (np.diff(response) < 0).all() and 0.5 < response[0] < 0.84 and response[-1] < 0.05 * response[0]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: scope(Widefield(STEP))(torch.ones(13, 16)), r"volume\[None\]"),
        (lambda: scope(Widefield(STEP))(torch.ones(0, 13, 16)), "no slices"),
        (
            lambda: scope(Widefield(STEP, layers=GibsonLanni(0, 1.33)))(point(5, 0)),
            "5e-07 m inside the coverslip",
        ),
        (lambda: scope(Widefield(STEP, layers=GibsonLanni(origin="coverslip"))), "origin"),
        (lambda: scope(Widefield(STEP, layers=GibsonLanni(coverslip_index=1.35))), "coverslip_index"),
        (lambda: scope(Widefield(STEP), field_zernike={4: np.zeros((2, 2))}), "field_zernike"),
        (lambda: scope(Widefield(STEP)).otf(), "scalar 2-D"),
        (lambda: scope(Confocal(STEP, 488e-9)).fwhm(), "scalar 2-D"),
        (lambda: Confocal(STEP, 488e-9, polarization=Dipole()), "exciting beam"),
        (lambda: Widefield(STEP, dipole=Dipole(), vectorial=False), "vectorial=True"),
        (
            lambda: scope(Widefield(STEP, layers=GibsonLanni(5e-5, 1.33)), Grid(128, 9e-8))(
                torch.ones(200, 128, 128)
            ),
            "depth_samples",
        ),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
