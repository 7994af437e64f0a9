from functools import partial
from math import nan

import torch

from tests.contract import Case, fields, seeded
from torchoptics import Grid, elements

GRID, HUGE = Grid((6, 9), (3e-6, 2e-6), offset=(1e-6, 0)), Grid(10**5, 1e-6)
LIGHT = {"wavelength": 633e-9, "medium_index": 1.33}
CENTRE = {"centre": [1.1e-6, -0.7e-6]}
BEAM = LIGHT | {"amplitude": 1.5, "waist": 9e-6, "distance": 1e-4} | CENTRE
RULING = {"period": 13e-6, "depth": 0.8, "angle": 0.4, "duty_cycle": 0.4} | CENTRE


def relief(scale):
    return (scale * (0.1 + torch.rand(3, 9, generator=seeded()))).tolist()


def case(kind, parameters, impossible, aliased=None, shape=GRID.shape, steps=None, **options):
    return Case(
        kind.__name__,
        partial(kind, grid=GRID, **options),
        parameters,
        fields(*shape) if hasattr(kind, "adjoint") else None,
        linear=hasattr(kind, "adjoint"),
        impossible=impossible,
        aliased=aliased,
        oversized={"grid": HUGE},
        steps=steps or {},
    )


def beam(kind, **options):
    steps = {"distance": 1e-6, "wavelength": 1e-8, "medium_index": 0.01}
    return case(kind, BEAM, {"waist": 0.0}, {"waist": 1e-6, "distance": 1e-6}, steps=steps, **options)


CASES = [
    case(
        elements.ThinLens,
        LIGHT | CENTRE | {"focal_length": 3e-4},
        {"focal_length": 0.0},
        {"focal_length": 1e-5},
    ),
    case(elements.PhaseMask, {"phase": relief(5)}, {"phase": [[nan]], "levels": 1}),
    case(elements.AmplitudeMask, {"amplitude": relief(0.8)}, {"amplitude": [[1.0, 1.0]]}),
    case(
        elements.HeightMask,
        LIGHT | {"height": relief(1e-6), "index": 1.6, "abbe_number": 30.0},
        {"index": 0.0, "levels": 4},
    ),
    case(elements.PhaseGrating, RULING, {"duty_cycle": 1.5}, {"period": 3e-6}, profile="binary"),
    case(elements.AmplitudeGrating, RULING, {"depth": 1.5}, {"period": 3e-6}, profile="binary"),
    case(
        elements.PlaneWave,
        LIGHT | {"amplitude": 1.5, "angle": [0.02, -0.05]},
        {"angle": [1.0, 1.0]},
        {"angle": [0.3, 0.3]},
    ),
    case(
        elements.SphericalWave,
        LIGHT | CENTRE | {"amplitude": 1.5, "distance": -2e-4},
        {"distance": 0.0},
        {"distance": 1e-5},
        steps={"distance": 1e-6, "wavelength": 1e-8, "medium_index": 0.01},
    ),
    beam(elements.GaussianBeam),
    beam(elements.HermiteGaussBeam, order=(1, 2)),
    beam(elements.LaguerreGaussBeam, radial=1, azimuthal=-2),
    case(elements.Polarizer, {"angle": 0.4, "leakage": 0.1}, {"leakage": 2.0}, shape=(2, *GRID.shape)),
    case(elements.WavePlate, {"angle": 0.4, "retardance": 1.2}, {"retardance": nan}, shape=(2, *GRID.shape)),
]
