"""Gradients in single precision, where the round-off of the carrier's share could hide the rest."""

import pytest
import torch

from tests.propagation.exact import error, speckle
from torchoptics import Grid
from torchoptics.elements import GaussianBeam, ThinLens
from torchoptics.propagation import AngularSpectrum, Fraunhofer, FreeSpace, OpticalSystem, RayleighSommerfeld

RED = 633e-9
WIDE, FINE = Grid((48, 51), 1e-3), Grid((48, 51), 1e-5)


def gradients(layer, name, value, loss):
    """For a field in single and in double precision."""
    for dtype in (torch.complex64, torch.complex128):
        leaf = torch.tensor(value, dtype=torch.float64, requires_grad=True)
        yield torch.autograd.grad(loss(layer(speckle(layer.grid).to(dtype), **{name: leaf})), leaf)[0]


@pytest.mark.parametrize("name", ["distance", "wavelength"])
@pytest.mark.parametrize(
    "layer",
    [
        AngularSpectrum(WIDE, RED, 10.0),
        RayleighSommerfeld(WIDE, RED, 200.0),
        FreeSpace(WIDE, RED, 500.0, output_grid=Grid(33, 4e-3)),
        Fraunhofer(FINE, RED, 2.0, output_grid=Grid(33, 2e-3)),
    ],
    ids=lambda layer: type(layer).__name__,
)
def test_a_loss_on_intensity_trains_long_distances(layer, name):
    assert error(*gradients(layer, name, getattr(layer, name), lambda u: (u.abs() ** 4).sum())) < 1e-4


def test_later_layers_do_not_bring_the_round_off_back():
    system = OpticalSystem(FreeSpace(WIDE, RED, 10.0), ThinLens(WIDE, RED, 90.0), FreeSpace(WIDE, RED, 20.0))
    assert error(*gradients(system, "0.distance", 10.0, lambda u: (u.abs() ** 4).sum())) < 1e-4


def test_a_loss_on_the_field_still_feels_the_carrier():
    layer, k = AngularSpectrum(WIDE, RED, 10.0), 2 * torch.pi / RED
    reference = 1j * layer(speckle(WIDE))
    single, _ = gradients(layer, "distance", 10.0, lambda u: (u * reference.conj()).real.sum())
    assert float(single) == pytest.approx(k * float(reference.norm()) ** 2, rel=1e-5)


def test_a_beam_widens_at_the_known_rate():
    distance, waist = torch.tensor(50.0, requires_grad=True), 4e-3
    peak = GaussianBeam(WIDE, RED, waist, distance=distance)()[24, 25].abs() ** 2
    rayleigh = torch.pi * waist**2 / RED
    slope = -2 * 50 / rayleigh**2 / (1 + (50 / rayleigh) ** 2) ** 2
    assert float(torch.autograd.grad(peak, distance)[0]) == pytest.approx(slope, rel=1e-4)
