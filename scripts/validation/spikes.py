"""Spider diffraction against wave optics, and its two modes against each other."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchoptics import Grid
from torchoptics.spikes import bin_photons, field_rotation, fit_core_radius, rubin_photons, rubin_spikes
from torchoptics.units import arcsec, deg

from ._check import Check, reference

WAVELENGTH, PIXEL, PHOTONS = 577.6e-9, 0.2 * arcsec, 8_000_000


def _rays(calibrated: bool = False) -> tuple[Tensor, Tensor]:
    layer, generator = rubin_photons(calibrated=calibrated), torch.Generator().manual_seed(0)
    return layer(layer.launch(PHOTONS, generator=generator), generator=generator)


def _photon_wings(kick: Tensor, weight: Tensor, angles: np.ndarray) -> np.ndarray:
    radius = kick.norm(dim=-1)
    return np.array([float((radius > angle).sum() / weight.sum()) for angle in angles])


def _wave_wings(angles: np.ndarray) -> np.ndarray:
    """The share of the light beyond each angle, from the transform of a hard mask with 2 mm samples."""
    axis = torch.linspace(-4.2, 4.2, 4096)
    mask = (torch.hypot(axis[:, None], axis) - 3.369).abs() < 0.811
    for sign in (1, -1):
        mask &= ((axis[:, None] + sign * axis).abs() / math.sqrt(2) - 0.4).abs() > 0.025
    direction = WAVELENGTH * torch.fft.fftfreq(4096, 8.4 / 4095)
    near = direction.abs() <= angles.max()
    power = torch.fft.fft2(mask.float(), norm="ortho")[near][:, near].abs().double() ** 2
    radius = torch.hypot(direction[near, None], direction[near])
    return np.array([1 - float(power[radius <= angle].sum() / mask.sum()) for angle in angles])


def _star(grid: Grid) -> Tensor:
    return bin_photons(grid, torch.zeros(1, 2, dtype=torch.float64))


def _wedge(image: Tensor) -> np.ndarray:
    """The two edges of the swept arms: where the light in excess of the halo starts and ends."""
    y, x = Grid(image.shape, 1.0).coordinates()
    place, values = (x + 1j * y).numpy(), image.numpy()
    outer = abs(abs(place) - 65) < 35
    angles, flat = np.angle(place[outer]) % (math.pi / 2), (values * abs(place) ** 3)[outer]
    excess = np.cumsum(flat[np.argsort(angles)] / flat.mean() - 1.5)
    end = np.argmax(excess - np.minimum.accumulate(excess))
    return np.sort(angles)[[excess[:end].argmin(), end]]


def checks() -> Iterator[Check]:
    cases, names = reference("field_rotation"), ("latitude_deg", "azimuth_deg", "altitude_deg")
    found = (
        field_rotation(**{n.removesuffix("_deg"): c[n] * deg for n in names}, time=c["time"]) for c in cases
    )
    errors = [float(angle) / c["angle"] - 1 for angle, c in zip(found, cases, strict=True)]
    yield Check("Field rotation", "stored values", max(map(abs, errors)), 1e-6)

    angle = np.array([WAVELENGTH / 0.05])
    wave, (kick, weight) = _wave_wings(angle)[0], _rays()
    for name, rays, ratio in (("Photon", (kick, weight), 1.25), ("Calibrated photon", _rays(True), 1.0)):
        error = abs(_photon_wings(*rays, angle)[0] / wave - ratio)
        yield Check(f"{name} wings, Rubin, beyond 2.4″", f"{ratio:.2f} × FFT of a 4096² mask", error, 0.05)

    on_spike = ((kick[:, 0].abs() - kick[:, 1].abs()).abs() < 1e-3 * kick.norm(dim=-1)) & (weight > 0)
    edges = np.geomspace(0.3, 30, 9) * arcsec
    counts = np.histogram(kick[on_spike].norm(dim=-1), edges)[0]
    slope = np.polyfit(np.log(edges[1:]), np.log(counts / np.diff(edges)), 1, w=np.sqrt(counts))[0]
    yield Check("Power law along a spike, 0.3″ to 30″", "−2", abs(slope + 2), 0.03)

    grid = Grid(513, PIXEL / 8)
    layer = rubin_spikes(grid, core_radius=fit_core_radius(kick, weight, beyond=2 * PIXEL))
    model, counted = layer(_star(grid)), bin_photons(grid, kick, weight) / weight.sum()
    octave = (torch.hypot(*grid.coordinates()) / (PIXEL / 2)).clamp(min=1).log2()
    rings = [(1 - (octave - middle).abs()).clamp(min=0) for middle in range(6)]
    error = max(abs(float((model * ring).sum() / (counted * ring).sum()) - 1) for ring in rings)
    yield Check("Image mode with a fitted R₀", "photons in rings out to 6.4″, on 0.025″ pixels", error, 0.1)

    grid = Grid(65, PIXEL)
    whole, arms = (fit_core_radius(kick, weight, beyond=2 * PIXEL, arms_only=only) for only in (False, True))
    model = rubin_spikes(grid, core_radius=whole, halo=1 - arms / whole)(_star(grid))
    counted = bin_photons(grid, kick, weight) / weight.sum()
    ring = (torch.hypot(*grid.coordinates()) / PIXEL).round()
    error = max(abs(float(model[ring == r].sum() / counted[ring == r].sum()) - 1) for r in range(17))
    yield Check(
        "Image mode with a fitted R₀ and halo", "photons in each ring of 0.2″ pixels to 3.2″", error, 0.1
    )

    fine, generator, errors = Grid(201, PIXEL / 20), torch.Generator().manual_seed(1), []
    for azimuth in (0.0, math.pi):
        site = {"azimuth": azimuth, "altitude": 85 * deg}
        photons = rubin_photons(angle=0.2, **site).image(fine, PHOTONS, exposure=500, generator=generator)
        image = rubin_spikes(fine, WAVELENGTH, angle=0.2, exposure=500, **site)(_star(fine))
        errors.append(np.abs(_wedge(photons) - _wedge(image)).max())
    yield Check("Edges of ±0.35 rad sweeps", "photon mode (rad)", max(errors), 0.01)

    kernels = rubin_spikes(64, rotation=[0.0, 1e-12, -1e-6, 0.01, -2.0]).double().kernel()
    yield Check(
        "Spike kernels, sweeps from 0", "sum of 1", float((kernels.sum((-2, -1)) - 1).abs().max()), 1e-12
    )


def figures(folder: Path) -> None:
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.4), layout="constrained")
    *panels, plot = figure.subplots(1, 3)
    grid, generator = Grid(101, PIXEL), torch.Generator().manual_seed(0)
    photons = rubin_photons(azimuth=0, altitude=85 * deg).image(
        grid, 30_000_000, exposure=300, generator=generator
    )
    image = rubin_spikes(grid, azimuth=0, altitude=85 * deg, exposure=300)(_star(grid))
    for axes, values, title in zip(panels, (photons, image), ("Photon mode", "Image mode"), strict=True):
        shown = axes.imshow(
            values.clamp(min=1e-9),
            origin="lower",
            extent=(-10.1, 10.1) * 2,
            norm=LogNorm(1e-7, 1e-2),
            cmap="magma",
        )
        axes.set(title=title, xlabel="x (″)", ylabel="y (″)")
    figure.colorbar(shown, ax=panels, label="share of the light per pixel")
    angles = np.geomspace(0.05, 8, 40) * arcsec
    curves = {
        "wave optics": _wave_wings(angles),
        "photons": _photon_wings(*_rays(), angles),
        "calibrated": _photon_wings(*_rays(True), angles),
    }
    for name, curve in curves.items():
        plot.semilogx(angles / arcsec, curve * angles / arcsec, label=name)
    plot.set(xlabel="θ (″)", ylabel="θ × share beyond θ (″)", ylim=(0, 0.018), title="Wings")
    plot.legend(loc="lower right")
    figure.savefig(folder / "spikes.png", dpi=80)
