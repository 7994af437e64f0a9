"""Data for the solvers, made by the instruments on a finer and wider grid than any solver uses."""

import math
from functools import cache

import torch
from skimage import data
from torch.nn.functional import avg_pool2d, interpolate

from torchoptics import Grid
from torchoptics.instruments import Coherent, LEDArray, Microscope, Telescope
from torchoptics.noise import Detector
from torchoptics.propagation import AngularSpectrum
from torchoptics.pupils import Pupil

WAVELENGTH = 520e-9
FINER = 3  # Odd, so that each coarse pixel has a fine sample at its centre.
GRID = Grid((65, 81), 2e-6)
POINT_GRID, NA, DEFOCUS = Grid((49, 56), 130e-9), 0.85, [-1.2e-6, -0.6e-6, 0.0, 0.6e-6, 1.2e-6]
ABERRATION = {4: 30e-9, 5: -25e-9, 6: 20e-9, 7: 30e-9, 8: -20e-9, 11: 15e-9}


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def record(intensity, photons=1e4):
    return Detector(photons=photons)(intensity, generator=seeded())


def binned(fine):
    if fine.is_complex():
        return torch.complex(binned(fine.real), binned(fine.imag))
    return avg_pool2d(fine.reshape(-1, *fine.shape[-2:]), FINER).reshape(
        *fine.shape[:-2], *(n // FINER for n in fine.shape[-2:])
    )


def finer(grid, margin=0):
    return Grid([FINER * (n + 2 * margin) for n in grid.shape], [d / FINER for d in grid.spacing])


@cache
def photograph(shape):
    """scikit-image's camera man (CC0, by Lav Varshney), from 0 to 1."""
    image = torch.from_numpy(data.camera()).float()[None, None] / 255
    return interpolate(image, shape, mode="bilinear", antialias=True)[0, 0]


def sample(grid, radians=1.0):
    """The photograph as a phase that fades to a clear border, on the finer grid."""
    fine = finer(grid)
    image = photograph(fine.shape)
    y, x = (
        ((0.42 - (c / w).abs()) / 0.1).clamp(0, 1).float()
        for c, w in zip(fine.coordinates(), fine.extent, strict=True)
    )
    return torch.exp(1j * radians * (image - image.mean()) * y * x)


@cache
def planes(*distances):
    """Intensities (Z, H, W) on `GRID`, and the true field."""
    field, margin = sample(GRID), 16
    wide = torch.nn.functional.pad(field - 1, [FINER * margin] * 4) + 1
    light = AngularSpectrum(finer(GRID, margin), WAVELENGTH, list(distances), boundary="edge")(wide)
    return record(binned(light.abs() ** 2)[:, margin:-margin, margin:-margin]), binned(field)


@cache
def far_field():
    """The far field of the photograph's phase inside a triangle, with the true field.

    The object is on the finer grid, and the camera sees the frequencies of the coarse one.
    """
    size, inner = 81, 33
    image = photograph((FINER * inner,) * 2)
    triangle = torch.ones(inner, inner).tril().repeat_interleave(FINER, 0).repeat_interleave(FINER, 1)
    field = torch.nn.functional.pad(triangle * torch.exp(1j * image), [FINER * (size - inner) // 2] * 4)
    spectrum = torch.fft.fftshift(torch.fft.fft2(torch.fft.ifftshift(field), norm="ortho")) / FINER
    return record(spectrum[size:-size, size:-size].abs() ** 2, 1e5), binned(field)


def stacks(cases, seed=0, photons=1e5):
    """Five planes of a point with 0.15 waves RMS over Noll 4 to 21, and those coefficients."""
    generator = seeded(seed)
    weights = torch.randn(cases, 18, generator=generator)
    zernike = torch.nn.functional.pad(weights / weights.norm(dim=1, keepdim=True) * 0.15 * WAVELENGTH, (3, 0))
    scope = Microscope(POINT_GRID, WAVELENGTH, NA, defocus=DEFOCUS)
    psf = torch.stack([scope.psf(zernike=each) for each in zernike])
    return Detector(photons=photons, read_noise=2.0)(psf, generator=generator) * photons + 100, zernike


def wavefront_error(found, true):
    """The RMS between two sets of coefficients, in waves."""
    if isinstance(true, dict):
        true = torch.tensor([true.get(j + 1, 0.0) for j in range(max(true))])
    return (found - torch.nn.functional.pad(true, (0, found.shape[-1] - true.shape[-1]))).norm(
        dim=-1
    ) / WAVELENGTH


@cache
def diverse():
    """A microscope, its three images of a scene that runs past their edges, and that scene."""
    grid, defocus, margin = Grid((81, 91), 200e-9), [-1e-6, 0.0, 1e-6], 10
    scene, inside = (
        photograph(finer(grid, margin).shape),
        (..., slice(margin, -margin), slice(margin, -margin)),
    )
    images = Microscope(finer(grid, margin), WAVELENGTH, 0.6, defocus=defocus, pupil=Pupil(ABERRATION))(scene)
    scope = Microscope(grid, WAVELENGTH, 0.6, defocus=defocus, pixels="area")
    return scope, record(binned(images)[inside]), binned(scene)[inside]


@cache
def looks(kind):
    """An instrument, its 25 images through an aberrated pupil, and the true field."""
    directions = LEDArray(5, 5e-3, 0.1).directions()

    def instrument(grid, **options):
        if kind == "microscope":
            return Microscope(grid, WAVELENGTH, 0.1, illumination=Coherent(directions), **options)
        return Telescope(grid, WAVELENGTH, 0.2, coherent=True, centre=directions, **options)

    grid = Grid((63, 75), 0.6e-6)
    field = sample(grid)
    images = instrument(finer(grid), pupil=Pupil(ABERRATION), padding=1.5)(field)
    step = 3 * FINER
    return instrument(grid), record(images[:, step // 2 :: step, step // 2 :: step]), binned(field)


def phase_spread(field):
    """The error of guessing a flat phase."""
    weight = field.abs() ** 2
    return math.sqrt(((field * field.sum().conj()).angle() ** 2 * weight).sum() / weight.sum())
