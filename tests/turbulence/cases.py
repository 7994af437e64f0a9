import torch

from tests.contract import Case, fields, images, seeded
from torchoptics import Grid
from torchoptics.instruments import Camera, Telescope
from torchoptics.turbulence import (
    Atmosphere,
    PhaseScreen,
    RandomVolume,
    Rytov,
    Screens,
    SplitStep,
    TimeReversal,
    Turbulence,
    Volume,
)

GRID = Grid((6, 7), (1e-2, 1.2e-2))
HUGE = {"grid": Grid(10**5, 1e-2)}
# Short ways, so that double precision resolves the carrier's change with each parameter.
CELLS = Grid((6, 7), (1e-6, 1.2e-6))
OPTICS = {"wavelength": 633e-9, "distance": 3e-6, "medium_index": 1.33}


def values(*shape, scale):
    return (scale * (0.5 + torch.rand(shape, dtype=torch.float64, generator=seeded(5)))).tolist()


def two_draws(layer, x, generator):
    return layer.sample(2, generator=generator)


def through(kind, medium, names, grid=CELLS, **options):
    """A `make` that hands the named keywords to the medium."""

    def make(grid=grid, **keywords):
        return kind(grid, medium=medium(**{name: keywords.pop(name) for name in names}), **options | keywords)

    return make


def turbulence(**keywords):
    return Turbulence(slices=2, **keywords)


def reversal(path, grid=CELLS, **keywords):
    return TimeReversal(SplitStep(grid, 633e-9, 3e-6, Screens(path, positions=[0.0, 0.7])), **keywords)


def outdoors(kind, names, settings, **fixed):
    def make(**keywords):
        air = Atmosphere(**{name: keywords.pop(name) for name in names}, **settings)
        return kind(atmosphere=air, pupil_samples=16, **fixed | keywords)

    return make


SHORT = {
    "r0": 0.3,
    "heights": [500.0, 8e3],
    "outer_scale": 20.0,
    "wind": [[3.0, -5.0], [1.0, 8.0]],
    "time": 0.01,
}
LONG = {
    "r0": 0.03,
    "weights": [2.0, 1.0],
    "inner_scale": 0.01,
    "zenith_angle": 0.4,
    "reference_wavelength": 6e-7,
}
TURBULENCE = {"cn2": 1e-12, "outer_scale": 0.5, "inner_scale": 0.01, "weights": [0.5, 1.5]}

CASES = [
    Case(
        "PhaseScreen",
        lambda grid=GRID, **keywords: PhaseScreen(grid, **keywords),
        {
            "r0": 0.1,
            "wavelength": 600e-9,
            "outer_scale": 1.0,
            "inner_scale": 0.02,
            "reference_wavelength": 5e-7,
        },
        fields(6, 7),
        linear=True,
        sample=lambda layer, x, generator: layer.sample_noise(2, generator=generator),
        impossible={"r0": 0.0, "outer_scale": -1.0},
        aliased={"r0": 0.01},
        oversized=HUGE,
    ),
    Case(
        "SplitStep-turbulence",
        through(SplitStep, turbulence, TURBULENCE, GRID, wavelength=1e-6, distance=20.0, checkpoint=True),
        TURBULENCE,
        fields(6, 7),
        linear=True,
        sample=two_draws,
        impossible={"cn2": -1e-15},
        aliased={"cn2": 5e-12},
        oversized=HUGE,
    ),
    Case(
        "SplitStep-volume",
        through(SplitStep, Volume, ["contrast"]),
        OPTICS | {"contrast": values(2, 6, 7, scale=0.02)},
        fields(6, 7),
        linear=True,
        impossible={"distance": -1.0, "absorber": 0.5},
    ),
    Case(
        "Rytov",
        through(Rytov, lambda **k: RandomVolume(slices=2, **k), ["rms", "correlation_length"]),
        OPTICS | {"rms": 1e-3, "correlation_length": 1e-6},
        fields(6, 7),
        sample=two_draws,
        impossible={"rms": -1.0},
        oversized=HUGE,
    ),
    Case(
        "TimeReversal",
        reversal,
        {
            "radius": 1.8e-6,
            "centre": [2e-7, -3e-7],
            "reflectance": values(6, 7, scale=0.6),
            "path": values(2, 6, 7, scale=1e-7),
        },
        fields(6, 7),
        impossible={"radius": 0.0},
    ),
    Case(
        "Telescope-short-exposure",
        outdoors(Telescope, SHORT, {"nodes": (1, 2)}, grid=Grid((6, 7), 9e-7), wavelength=8e-7),
        SHORT | {"diameter": 0.4},
        images(6, 7),
        linear=True,
        sample=lambda layer, x, generator: layer.sample(x, generator=generator),
        impossible={"r0": -0.1},
    ),
    Case(
        "Camera-long-exposure",
        outdoors(
            Camera,
            LONG,
            {"exposure": "long", "heights": [100.0, 600.0]},
            grid=Grid((6, 7), 5e-6),
            focal_length=0.3,
            f_number=8,
            focus_distance=1e3,
        ),
        LONG | {"wavelength": 7e-7},
        images(6, 7),
        linear=True,
        impossible={"zenith_angle": 30.0},
    ),
]
