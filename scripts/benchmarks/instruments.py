"""Incoherent blur, a broadband telescope PSF, and partial coherence."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchoptics import Grid
from torchoptics.instruments import Brightfield, Microscope, Telescope
from torchoptics.instruments.abbe import fft_orders, lattice_pupil
from torchoptics.pupils import Pupil
from torchoptics.units import arcsec

from ._harness import Comparison, difference, installed


def _blur(device: torch.device) -> Iterator[Comparison]:
    if not installed("deepinv"):
        return
    from deepinv.physics import BlurFFT

    scope = Microscope(Grid(256, 150e-9), 520e-9, 0.8, boundary="periodic").to(device)
    images = torch.rand(16, 1, 256, 256, generator=torch.Generator().manual_seed(0)).to(device)
    kernel = torch.fft.fftshift(torch.fft.ifft2(torch.fft.ifftshift(scope.otf())).real)
    peer = BlurFFT((1, 256, 256), kernel[None, None], device=device)
    yield Comparison(
        "Incoherent blur, 16 × 256², periodic",
        lambda: scope(images),
        {"deepinv": lambda: peer.A(images)},
        {"deepinv": 1 / 1.1},
        calls=30,
    )


def _telescope(precision: str, device: torch.device) -> Comparison:
    """hcipy and we keep the sampled wavefront between calls."""
    real, dtype = np.dtype(precision).type, getattr(torch, precision)
    wavelengths, diameter, step = np.linspace(0.9e-6, 1.1e-6, 10), 8.0, 3e-8
    options = {"pupil": Pupil({4: 50e-9, 6: 30e-9}), "spectrum": np.ones(10), "pupil_samples": 512}
    telescope = Telescope(Grid(128, step), wavelengths, diameter, **options).to(device, dtype)
    calls = itertools.count()

    def ours() -> Tensor:  # A slightly new wavelength keeps the PSF out of the cache.
        return telescope.psf(wavelength=wavelengths * (1 + 1e-12 * next(calls)))

    peers = {}
    if installed("hcipy"):
        import hcipy

        pupil = hcipy.make_pupil_grid(512, diameter)
        aperture = hcipy.evaluate_supersampled(hcipy.make_circular_aperture(diameter), pupil, 4)
        path = 50e-9 * hcipy.zernike_noll(4, diameter, pupil) + 30e-9 * hcipy.zernike_noll(6, diameter, pupil)
        aperture, path = aperture.astype(real), path.astype(real)
        sky = hcipy.CartesianGrid(hcipy.RegularCoords([step, step], [128, 128], [-64 * step, -64 * step]))
        propagator = hcipy.FraunhoferPropagator(pupil, sky)

        def with_hcipy() -> np.ndarray:
            waves = (
                hcipy.Wavefront(aperture * np.exp(path * complex(0, math.tau / w)), w) for w in wavelengths
            )
            return sum(propagator(wave).power for wave in waves).shaped

        peers["hcipy"] = with_hcipy
    if installed("poppy"):
        import poppy

        poppy.conf.use_multiprocessing, poppy.conf.double_precision = False, precision == "float64"
        system = poppy.OpticalSystem(npix=512, oversample=1, pupil_diameter=diameter)
        system.add_pupil(poppy.CircularAperture(radius=diameter / 2))
        system.add_pupil(poppy.ZernikeWFE(radius=diameter / 2, coefficients=[0, 0, 0, 50e-9, 0, 30e-9]))
        system.add_detector(pixelscale=step / arcsec, fov_pixels=129, oversample=1)
        source = {"wavelengths": wavelengths, "weights": np.ones(10)}
        peers["poppy"] = lambda: system.calc_psf(source=source)[0].data[:128, :128]

    def shape_error(first: Any, second: Any) -> float:
        return difference(first / first.sum(), second / second.sum())

    name = f"Telescope PSF, 512² pupil, 10 wavelengths, 128² output, {precision}"
    return Comparison(name, ours, peers, dict.fromkeys(peers, 2.0), shape_error, tolerance=1e-3)


def _partial_coherence(points: int, device: torch.device) -> Comparison:
    """The full-size sum is given its pupils ready made, as ours has them."""
    grid = Grid(256, 24 * 500e-9 / (0.5 * 256))
    light = Brightfield(0.8, points=points)
    scope = Microscope(grid, 500e-9, 0.5, illumination=light, boundary="periodic").to(device)
    field = torch.randn(256, 256, dtype=torch.complex64, generator=torch.Generator().manual_seed(0)).to(
        device
    )
    optics = scope._optics({})
    source, band = light._source(optics.v.part("illumination"), optics).leading(0), next(optics.bands())
    view, orders = scope._views(optics)[0], fft_orders(grid, device)
    pupils = [
        lattice_pupil(optics, grid, band, view, source.take(i), lambda *_: None, orders).real.contiguous()
        for i in range(len(source.weight))
    ]
    weights = source.weight.flatten().tolist()

    def full_size() -> Tensor:
        spectrum = torch.fft.fft2(field)
        images = (w * torch.fft.ifft2(spectrum * p).abs() ** 2 for w, p in zip(weights, pupils, strict=True))
        return sum(images)

    peer = "full-size transforms"
    name = f"Partial coherence, 256², pupil radius 24, {len(weights)} points"
    return Comparison(name, lambda: scope(field), {peer: full_size}, {peer: 8.0} if points == 200 else {})


def comparisons(device: torch.device) -> Iterator[Comparison]:
    yield from _blur(device)
    for precision in ("float32", "float64"):
        yield _telescope(precision, device)
    for points in (200, 2000, 8000):
        yield _partial_coherence(points, device)
