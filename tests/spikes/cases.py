from functools import partial

import torch

from tests.contract import Case, images, seeded
from torchoptics import Grid
from torchoptics.pupils import Circle, Rectangle, Strip
from torchoptics.spikes import PhotonDiffraction, Pointing, SlitDiffraction, SpiderSpikes

SITE = {"latitude": -0.53, "azimuth": 0.8, "altitude": 1.0}
HUGE = {"wavelength": torch.full((9000, 1, 1, 1), 6e-7), "angle": torch.ones(9000, 1, 1)}


def spikes(latitude, azimuth, altitude, **options):
    pointing = Pointing(latitude, azimuth, altitude)
    grid = Grid((8, 11), (1e-6, 1.2e-6))
    return SpiderSpikes(grid, reference_wavelength=5e-7, softness=0.5, pointing=pointing, **options)


def tracking(radius, width, latitude, azimuth, altitude, **options):
    aperture = Circle(radius, inner_radius=0.2) - Strip(width, offset=0.3)
    return PhotonDiffraction(aperture, pointing=Pointing(latitude, azimuth, altitude), **options)


def keyhole(radius, wavelength):
    return PhotonDiffraction(Circle(radius) | Rectangle(0.5, 2.4), wavelength)


def positions(*shape):
    return lambda: 2 * torch.rand(2, 3, *shape, dtype=torch.float64, generator=seeded()) - 1


def kicks(layer, x, **keywords):
    return layer(x, **keywords).kick


def timed_kicks(layer, x, **keywords):
    return kicks(layer, x, times=100.0 * torch.arange(x.shape[-2], device=x.device), **keywords)


CASES = [
    Case(
        "SpiderSpikes",
        spikes,
        {"wavelength": 6e-7, "core_radius": 4e-7, "threshold": 0.8, "angle": 0.3, "exposure": 600.0}
        | {"rotation": 0.1, "halo": 0.4, **SITE},
        images(8, 11),
        impossible={"core_radius": 0.11, "altitude": torch.pi / 2, "exposure": -1.0, "escaped": "wrapped"},
        aliased={"azimuth": 1.7, "altitude": 1.55},
        oversized=HUGE,
    ),
    Case(
        "PhotonDiffraction",
        tracking,
        {"wavelength": 6e-7, "angle": 0.3, "radius": 1.1, "width": 0.1, **SITE},
        positions(9, 2),
        timed_kicks,
        sample=PhotonDiffraction.sample,
        impossible={"wavelength": 600.0, "latitude": -30.24, "altitude": torch.pi / 2},
        oversized=HUGE,
    ),
    Case(
        "PhotonDiffraction-union",
        keyhole,
        {"wavelength": 6e-7, "radius": 0.8},
        positions(9, 2),
        kicks,
        sample=PhotonDiffraction.sample,
    ),
    Case(
        "SlitDiffraction",
        partial(SlitDiffraction, treatment="sum"),
        {"width": 1.7, "wavelength": 6e-7},
        positions(7),
        kicks,
        sample=SlitDiffraction.sample,
        impossible={"width": 0.0, "treatment": "both"},
        oversized={"wavelength": HUGE["wavelength"], "width": HUGE["angle"]},
    ),
]
