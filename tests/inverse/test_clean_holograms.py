"""In-line holography and Fourier ptychography on images that match their model."""

import math

import pytest
import torch

from torchoptics import Grid, inverse
from torchoptics.instruments import Coherent, Microscope
from torchoptics.inverse import RetrievalError, RetrievalWarning
from torchoptics.propagation import AngularSpectrum

pytestmark = pytest.mark.filterwarnings("error::torchoptics.inverse.RetrievalWarning")

WAVELENGTH, PIXEL = 520e-9, 2e-6


def blob(shape, radius, power=1, at=(0, 0)):
    y, x = Grid(shape, 1.0).coordinates()
    return torch.exp(-((((y - at[0]) ** 2 + (x - at[1]) ** 2) / radius**2) ** power)).float()


def texture(shape, seed):
    noise = torch.randn(shape, generator=torch.Generator().manual_seed(seed))
    squared = torch.fft.fftfreq(shape[0])[:, None] ** 2 + torch.fft.fftfreq(shape[1]) ** 2
    smooth = torch.fft.ifft2(torch.fft.fft2(noise) * torch.exp(-8 * math.pi**2 * squared)).real
    return (smooth - smooth.mean()) / smooth.std()


def error(estimate, truth):
    """As a share of the object's contrast."""
    return float(inverse.field_error(estimate, truth + 0j) * truth.norm() / (truth - truth.mean()).norm())


def hologram(truth, distance):
    grid = Grid(truth.shape, PIXEL)
    layer = AngularSpectrum(grid, WAVELENGTH, distance, boundary="edge")
    return layer(truth + 0j).abs() ** 2, grid, WAVELENGTH


def dots():
    return sum(blob((64, 72), 1.6, at=at) for at in ((0, 0), (10, -14), (-13, 9), (7, 17), (-16, -12)))


def test_an_exact_fit_is_not_blamed_on_its_contrast():
    truth = 1 - 0.7 * dots()
    result = inverse.inline_holography(*hologram(truth, 3e-4), 3e-4, contrast="absorption", total_variation=0)
    assert error(result.estimate, truth) < 1e-3


def test_a_wrong_contrast_is_refused_without_total_variation():
    found = hologram(torch.exp((0.3j - 0.5) * dots()), 3e-4)
    with pytest.raises(RetrievalError, match="better without contrast='absorption'"):
        inverse.inline_holography(*found, 3e-4, contrast="absorption", total_variation=0)


@pytest.mark.parametrize(
    ("shape", "radius", "distance"),
    [((64, 64), 8, 2e-4), ((64, 64), 8, 3e-4), ((64, 64), 8, 5e-4), ((96, 80), 10, 4e-4)],
)
def test_an_opaque_disc_is_recovered_at_its_distance(shape, radius, distance):
    truth = 1 - blob(shape, radius, 6)
    result = inverse.inline_holography(*hologram(truth, distance), distance, contrast="absorption")
    assert error(result.estimate, truth) < 0.035


@pytest.mark.parametrize("given", [1.5e-4, 2.47e-4, 4.5e-4])
def test_an_opaque_disc_is_refused_at_another_distance(given):
    with pytest.raises(RetrievalError):
        inverse.inline_holography(*hologram(1 - blob((64, 64), 8, 6), 3e-4), given, contrast="absorption")


def test_autofocus_looks_past_the_rings_of_a_disc_where_a_fit_bears_it_out():
    disc, search = 1 - blob((64, 72), 6, 6), (3e-5, 1.5e-3)
    found = inverse.autofocus(*hologram(disc, 8e-4), search, contrast="absorption")
    assert float(found) == pytest.approx(8e-4, rel=0.01)
    with pytest.raises(RetrievalError, match="not with contrast"):
        inverse.autofocus(*hologram(disc, 3e-4), search, contrast="absorption")


def microscope(step, boundary="periodic"):
    light = Coherent([[step * i, step * j] for i in range(-2, 3) for j in range(-2, 3)])
    return Microscope(Grid(48, 0.75e-6), WAVELENGTH, 0.1, illumination=light, boundary=boundary)


SHAPE = 48, 48
OBJECTS = {
    "bump": torch.exp(1j * blob(SHAPE, 5)),
    "texture": (1 + 0.15 * texture(SHAPE, 1)) * torch.exp(0.4j * texture(SHAPE, 0)),
    "weak": torch.exp(0.03j * texture(SHAPE, 0)),
    "dark": blob(SHAPE, 8, 2) * torch.exp(0.4j * texture(SHAPE, 0)),
}


@pytest.mark.parametrize(
    ("name", "step", "boundary", "zernike", "limit"),
    [
        ("bump", 0.045, "periodic", {}, 1e-3),
        ("texture", 0.05, "periodic", {}, 0.012),
        ("texture", 0.05, "periodic", {5: 3e-8, 7: -3e-8}, 0.015),
        ("weak", 0.05, "periodic", {}, 3e-3),
        ("dark", 0.05, "periodic", {}, 0.01),
        ("texture", 0.05, "edge", {}, 0.08),
    ],
)
def test_ptychography_inverts_its_own_instrument(name, step, boundary, zernike, limit):
    scope, truth = microscope(step, boundary), OBJECTS[name]
    images = scope(truth, **({"zernike": zernike} if zernike else {}))[..., ::2, ::2]
    result = inverse.fourier_ptychography(scope, images)
    assert error(result.estimate, truth) < limit
    assert (result.gain == 1).all() and not result.offset.any() and not result.shift.any()


def test_only_the_flickering_images_of_a_batch_get_gains():
    scope, truth = microscope(0.045), OBJECTS["bump"]
    images, gain = scope(truth)[..., ::2, ::2], 1 + 0.1 * torch.arange(25.0).sin()
    result = inverse.fourier_ptychography(scope, torch.stack([images, images * gain[:, None, None]]))
    assert error(result.estimate[0], truth) < 1e-3 and (result.gain[0] == 1).all()
    inside = result.tilts[0].norm(dim=-1) < 0.85  # On the rim, a gain trades with the direct light.
    assert (result.gain[1] / gain)[inside].std() < gain.std() / 3


def test_a_tilt_that_is_taken_for_a_moved_array_is_reported():
    scope = microscope(0.05)
    truth = torch.exp(0.4j * texture(SHAPE, 0) + 2j * math.pi * torch.arange(48) / 48)
    with pytest.warns(RetrievalWarning, match="tilt of the object's phase"):
        inverse.fourier_ptychography(scope, scope(truth)[..., ::2, ::2])
