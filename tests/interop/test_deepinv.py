import copy

import pytest
import torch

from torchoptics import Grid, learnable
from torchoptics.instruments import Coherent, Microscope
from torchoptics.interop import deepinv_physics
from torchoptics.noise import Detector
from torchoptics.propagation import AngularSpectrum

deepinv = pytest.importorskip("deepinv")
GRID = Grid((24, 31), 150e-9)


@pytest.mark.parametrize(
    ("layer", "dtype"),
    [
        (Microscope(GRID, 520e-9, 0.8, defocus=2e-7, detector=Detector(photons=10)), torch.float64),
        (AngularSpectrum(GRID, 520e-9, 5e-7), torch.complex128),
    ],
)
def test_deepinv_finds_the_adjoint_right(layer, dtype):
    torch.manual_seed(0)
    assert abs(deepinv_physics(layer).adjointness_test(torch.randn(2, 1, *GRID.shape, dtype=dtype))) < 1e-10


def test_deepinv_solvers_reach_the_least_squares_solution():
    scope, truth = (
        Microscope(GRID, 520e-9, 0.8),
        torch.nn.functional.pad(torch.ones(1, 1, 10, 11), (10, 10, 7, 7)),
    )
    physics = deepinv_physics(scope, noise_model=deepinv.physics.GaussianNoise(1e-3), tol=1e-6)
    torch.manual_seed(0)
    image, identity = physics(truth), torch.eye(truth.numel())
    transposed = scope(identity.reshape(-1, *GRID.shape)).flatten(1)
    exact = torch.linalg.solve(transposed @ transposed.T + 0.03 * identity, transposed @ image.flatten())
    solver = deepinv.optim.optim_builder(
        "PGD",
        prior=deepinv.optim.Tikhonov(),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": 1.0, "lambda": 0.03},
        max_iter=300,
    )
    for estimate in (solver(image, physics), physics.prox_l2(0 * image, image, 1 / 0.03)):
        assert (estimate.flatten() - exact).norm() < 1e-3 * exact.norm()
        assert (estimate - truth).norm() < (image - truth).norm()


def test_a_nonlinear_layer_trains_takes_overrides_and_copies():
    scope = Microscope(GRID, 520e-9, learnable(0.8), illumination=Coherent())
    physics, field = deepinv_physics(scope), torch.exp(1j * torch.eye(*GRID.shape)[None, None])
    assert not isinstance(physics, deepinv.physics.LinearPhysics)
    torch.testing.assert_close(physics.A(field, defocus=1e-7), scope(field, defocus=1e-7))
    twin = copy.deepcopy(physics)
    twin.A(field).std().backward()
    assert all(p.grad.any() for p in twin.layer.parameters()) and all(
        p.grad is None for p in scope.parameters()
    )
    with pytest.raises(ValueError, match="no adjoint"):
        deepinv_physics(scope, linear=True)
