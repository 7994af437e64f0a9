import math

import pytest
import torch
from torch import nn

from tests.propagation.exact import error, gaussian
from torchoptics import Grid, learnable
from torchoptics.elements import GaussianBeam, PhaseMask, ThinLens
from torchoptics.instruments import Coherent, Microscope
from torchoptics.noise import Detector
from torchoptics.propagation import AngularSpectrum, FreeSpace, Fresnel, OpticalSystem

GREEN, GRID = 500e-9, Grid((32, 35), 1e-5)


@pytest.mark.parametrize("kind", [AngularSpectrum, Fresnel, FreeSpace])
def test_a_4f_relay_is_as_bright_at_the_edge_as_in_the_middle(kind):
    grid, focal_length = Grid((201, 241), 8e-5), 3.2
    space, lens = kind(grid, GREEN, focal_length), ThinLens(grid, GREEN, focal_length)
    y, x = grid.coordinates()

    def plateau(r, half):
        return (torch.erf((half - r) / 6.4e-4) + torch.erf((half + r) / 6.4e-4)) / 2

    field = (plateau(y - 4e-4, 4.4e-3) * plateau(x, 6.4e-3) * (1 + 0.1 * torch.sin(x / 8e-4))).float()
    image = OpticalSystem(space, lens, space, space, lens, space)(field)
    assert error(image, -field.flip(-2, -1)) < 1e-3


def test_a_source_may_come_first_and_overrides_find_their_layers():
    def system(wavelength, last):
        return OpticalSystem(
            GaussianBeam(GRID, wavelength, 5e-5),
            OpticalSystem(ThinLens(GRID, wavelength, 0.02), nn.Identity()),
            FreeSpace(GRID, wavelength, last, output_grid=Grid(8, 5e-6)),
        )

    first = system(GREEN, 0.02)
    assert (first.grid, first.output_grid) == (GRID, Grid(8, 5e-6))
    assert torch.equal(first(wavelength=600e-9, **{"3.distance": 0.01}), system(600e-9, 0.01)())
    with pytest.raises(TypeError, match="could be any of"):
        first(distance=0.01)
    with pytest.raises(ValueError, match="wavelengths disagree"):
        first(**{"3.wavelength": 600e-9})
    with pytest.raises(TypeError, match="no adjoint"):
        first.adjoint(first())


@pytest.mark.parametrize("other", [Grid((35, 32), 1e-5), Grid((32, 35), 1.1e-5), Grid((32, 35), 1e-5, 1e-6)])
def test_neighbouring_grids_must_agree(other):
    with pytest.raises(ValueError, match=r"layer 0 \(FreeSpace\) gives .* layer 2 \(ThinLens\) takes"):
        OpticalSystem(
            FreeSpace(GRID, GREEN, 0.1, output_grid=other), nn.Identity(), ThinLens(GRID, GREEN, 1.0)
        )


def test_wavelengths_must_agree_across_layers_that_have_none():
    with pytest.raises(ValueError, match=r"wavelength=5e-07, but layer 2 \(FreeSpace\) has 6e-07"):
        OpticalSystem(ThinLens(GRID, GREEN, 1.0), PhaseMask(GRID, [[0.0]]), FreeSpace(GRID, 600e-9, 0.1))


def test_only_modules_are_layers():
    with pytest.raises(TypeError, match="takes layers"):
        OpticalSystem([ThinLens(GRID, GREEN, 1.0)])
    with pytest.raises(ValueError, match="at least one"):
        OpticalSystem()


def test_a_phase_mask_learns_to_focus():
    mask = PhaseMask(GRID, learnable(torch.zeros(GRID.shape)))
    system, beam = (
        OpticalSystem(mask, FreeSpace(GRID, GREEN, 0.02, output_grid=Grid(1, 1e-6))),
        gaussian(GRID, 1e-4),
    )
    optimiser = torch.optim.Adam(system.parameters(), lr=0.2)
    for _ in range(40):
        optimiser.zero_grad()
        (-system(beam).abs().sum()).backward()
        optimiser.step()
    best = float(beam.abs().sum()) * GRID.cell_area / (GREEN * 0.02)
    assert float(system(beam).detach().abs()) > 0.97 * best


def test_random_layers_draw_from_the_systems_generator():
    grid, field = Grid(8, 1e-5), torch.ones(8, 8)
    scope, detector = Microscope(grid, 5e-7, 0.01, illumination=Coherent()), Detector(50)
    space = FreeSpace(grid, 5e-7, 1e-4)
    frame = OpticalSystem(space, scope, detector)(field, generator=torch.Generator().manual_seed(1))
    assert torch.equal(frame, detector(scope(space(field)), generator=torch.Generator().manual_seed(1)))


class OwnLens(torch.nn.Module):
    def __init__(self, grid, wavelength):
        super().__init__()
        self.grid, self.wavelength = grid, wavelength

    def forward(self, field, wavelength=None):
        y, x = self.grid.coordinates()
        return field * torch.exp(-1j * math.pi * (y * y + x * x) / ((wavelength or self.wavelength) * 0.02))


@pytest.mark.parametrize(
    "lens",
    [
        lambda grid: OwnLens(grid, 500e-9),
        lambda grid: torch.nn.Sequential(torch.nn.Identity(), ThinLens(grid, 500e-9, 0.02)),
        lambda grid: torch.nn.Sequential(OpticalSystem(torch.nn.Sequential(OwnLens(grid, 500e-9)))),
    ],
    ids=["plain", "sequential", "nested"],
)
def test_a_new_wavelength_reaches_every_kind_of_layer(lens):
    """A Gaussian's focal peak is (π w²/λf)²."""
    grid = Grid(96, 1e-5)
    system = OpticalSystem(lens(grid), FreeSpace(grid, 500e-9, 0.02))
    focus = system(torch.exp(-(torch.hypot(*grid.coordinates()) ** 2) / 2e-8), wavelength=700e-9)
    assert float(focus[48, 48].abs() ** 2) == pytest.approx((math.pi * 2e-8 / 14e-9) ** 2, rel=0.02)


def test_a_module_that_cannot_take_the_new_wavelength_is_refused():
    class Wrapper(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.lens = ThinLens(Grid(8, 1e-5), 500e-9, 0.02)

        def forward(self, field):
            return self.lens(field)

    with pytest.raises(TypeError, match=r"Wrapper.*wavelength=None"):
        OpticalSystem(Wrapper())(torch.ones(8, 8), wavelength=700e-9)


def test_layers_inside_a_sequential_must_agree_too():
    fine, coarse = Grid(8, 1e-5), Grid(4, 2e-5)
    lens, inside = ThinLens(fine, 500e-9, 1.0), torch.nn.Sequential
    with pytest.raises(ValueError, match=r"wavelengths disagree: layer 0\.0"):
        OpticalSystem(inside(lens), ThinLens(fine, 600e-9, 1.0))
    with pytest.raises(ValueError, match="grids disagree"):
        OpticalSystem(inside(lens), ThinLens(coarse, 500e-9, 1.0))
    assert OpticalSystem(lens, inside(FreeSpace(fine, 500e-9, 0.1, output_grid=coarse))).output_grid == coarse

    class Halve(torch.nn.Module):
        def forward(self, field):
            return field[..., ::2, ::2]

    last, field = ThinLens(coarse, 600e-9, 1.0), torch.ones(8, 8)
    assert torch.equal(OpticalSystem(inside(lens, Halve()), last)(field), last(lens(field)[::2, ::2]))
