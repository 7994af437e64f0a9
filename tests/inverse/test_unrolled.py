import pytest
import torch
from torch import nn

from torchoptics import Grid, learnable
from torchoptics.instruments import Coherent, Microscope
from torchoptics.inverse import Unrolled
from torchoptics.noise import Detector
from torchoptics.propagation import AngularSpectrum

GRID = Grid((15, 18), 150e-9)


def silent(channels):
    torch.manual_seed(0)
    network = nn.Conv2d(channels, channels, 3, padding=1)
    for parameter in network.parameters():
        nn.init.zeros_(parameter)
    return network


@pytest.mark.parametrize("gradient", ["auto", "adjoint", "vjp"])
def test_without_corrections_it_is_the_landweber_iteration(gradient):
    scope, network = Microscope(GRID, 520e-9, 0.8, detector=Detector(photons=10)), silent(1)
    x = y = torch.rand(2, 1, *GRID.shape)
    for _ in range(3):
        x = x - 0.7 * scope.adjoint(scope(x, detector=None, na=0.7) - y, na=0.7)
    model = Unrolled(scope, network, steps=3, step_size=0.7, gradient=gradient)
    torch.testing.assert_close(model(y, y, na=0.7), x)


def test_one_step_on_a_unitary_layer_restores_the_measured_amplitude():
    layer, network = AngularSpectrum(Grid(16, 2e-6), 520e-9, 1e-4, boundary="periodic"), silent(2)
    intensity = torch.rand(1, 1, 16, 16) + 0.5
    estimate = Unrolled(layer, network, steps=1)(intensity, torch.ones_like(intensity) + 0j)
    torch.testing.assert_close(layer(estimate).abs() ** 2, intensity, atol=1e-4, rtol=0)


def test_it_trains_with_the_optics_of_a_nonlinear_instrument():
    scope = Microscope(GRID, 520e-9, 0.8, defocus=learnable(3e-7), illumination=Coherent())
    model = Unrolled(scope, silent(2), steps=2, step_size=0.1, shared=False)
    truth = torch.exp(0.5j * torch.rand(2, 1, *GRID.shape))
    image, optimiser, losses = scope(truth).detach(), torch.optim.SGD(model.parameters(), 0.05), []
    for _ in range(8):
        optimiser.zero_grad()
        losses.append((model(image, torch.ones_like(truth)) - truth).abs().square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] / 2
    assert len(list(model.parameters())) == 6 and all(p.grad.any() for p in model.parameters())
    with pytest.raises(ValueError, match="initial"):
        model(image)
