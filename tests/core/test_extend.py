"""A user's own layer, written with public names, and the check that users run on it."""

import math

import pytest
import torch

from tests.contract import seeded
from torchoptics import Grid, learnable
from torchoptics.elements import GaussianBeam, ThinLens
from torchoptics.extend import (
    ANGLE,
    FRACTION,
    PATH,
    WAVELENGTH,
    Illumination,
    Instrument,
    Layer,
    as_field,
    check_contract,
)
from torchoptics.functional import phasor
from torchoptics.instruments import Microscope
from torchoptics.noise import Detector

GRID = Grid((6, 7), 5e-6)
FIELD = torch.randn(6, 7, dtype=torch.complex64, generator=seeded())


class Prism(Layer):
    def __init__(self, grid, wavelength, angle):
        super().__init__()
        self.grid = grid
        self.declare("wavelength", wavelength, WAVELENGTH)
        self.declare("angle", angle, ANGLE)

    def forward(self, field, **overrides):
        field = as_field(field, self.grid.shape)
        v = self.resolve(overrides, field)
        if (2 * abs(v.nominal("angle")) * self.grid.spacing[1] > v.nominal("wavelength")).any():
            self.warn("angle", "the angle needs a spacing below 1 µm.")
        return field * self.cached("ramp", v, lambda: self.ramp(v))

    def ramp(self, v):
        x = self.grid.coordinates(v.device)[1]
        return phasor(x * v.plane("angle") / v.plane("wavelength"), v.dtype)


def test_a_short_layer_keeps_the_whole_contract():
    prism = Prism(GRID, 5e-7, 0.0)
    passed = check_contract(prism, FIELD, aliased={"angle": 0.5})
    assert {int(name.split(".")[0]) for name in passed} == {1, 2, 3, 4, 5, 6, 7, 10, 11}
    ramp = torch.exp(2j * math.pi * GRID.coordinates()[1] * 0.01 / 5e-7)
    torch.testing.assert_close(prism(FIELD, angle=0.01), (FIELD * ramp).to(torch.complex64))
    assert prism.angle == 0


class Cylinder(Instrument):
    def __init__(self, **options):
        super().__init__(GRID, 5e-7, pupil_samples=32, **options)
        self.declare("cylinder", 1e-7, PATH)

    def numerical_aperture(self, v):
        return 0.02

    def path(self, v, y, x):
        return v.plane("cylinder") * x**2


class Slit(Illumination):
    def __init__(self):
        super().__init__()
        self.declare("length", 0.3, FRACTION)

    def source(self, v, optics):
        return v["length"][..., None] * torch.linspace(-1, 1, 3, device=v.device), 0.0, 1.0


@pytest.mark.parametrize(
    ("make", "special"),
    [
        (Cylinder, {9}),
        (lambda: Cylinder(detector=Detector(100)), {8}),
        (lambda: Microscope(GRID, 5e-7, 0.04, illumination=Slit()), set()),
    ],
    ids=["linear", "random", "illumination"],
)
def test_an_instrument_is_held_to_the_promises_that_apply(make, special):
    passed = check_contract(make(), FIELD.abs(), skip=[4, 6, 11])
    assert {int(name.split(".")[0]) for name in passed} == {1, 2, 3, 5, 7, 10} | special


def test_the_check_finds_the_faults_of_an_instrument_and_of_its_parts():
    class Dim(Cylinder):
        def form(self, v, optics, scene):
            return super().form(v, optics, scene) / 2

    class Stuck(Slit):
        def source(self, v, optics):
            return 0.0, 0.0, 1.0

    with pytest.raises(AssertionError, match=r"9\. the adjoint"):
        check_contract(Dim(), FIELD.abs(), skip=set(range(12)) - {9})
    with pytest.raises(AssertionError, match=r"overriding illumination\.length changes nothing"):
        check_contract(Microscope(GRID, 5e-7, 0.04, illumination=Stuck()), FIELD, skip=set(range(12)) - {3})


def test_the_check_names_each_broken_promise():
    class Stale(Prism):
        def ramp(self, v):
            return super().ramp(v).detach()

        def adjoint(self, field):
            return self(field)

    with pytest.raises(AssertionError, match=r"(?s)Stale breaks.*4\. gradients are right.*9\. the adjoint"):
        check_contract(Stale(GRID, 5e-7, 0.01), FIELD, skip=[11])


@pytest.mark.parametrize(
    ("layer", "example"), [(ThinLens(GRID, 5e-7, 0.01), FIELD), (GaussianBeam(GRID, 5e-7, 1e-5), None)]
)
def test_built_in_layers_pass_the_public_check(layer, example):
    assert len(check_contract(layer, example, skip=[11])) >= 10


def test_the_check_refuses_a_plain_module():
    with pytest.raises(TypeError, match=r"extend\.Layer"):
        check_contract(torch.nn.Identity(), FIELD)


def test_a_layer_with_a_buffer_and_a_learnable_passes_the_check():
    class Masked(Prism):
        def __init__(self):
            super().__init__(GRID, 5e-7, learnable(0.01))
            self.register_buffer("mask", torch.rand(GRID.shape, generator=seeded()))

        def forward(self, field, **overrides):
            return super().forward(field * self.mask.to(field.real.dtype), **overrides)

    assert len(check_contract(Masked(), FIELD)) >= 12
