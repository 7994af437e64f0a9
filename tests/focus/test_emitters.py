import pytest
import torch
from torch.testing import assert_close

from torchoptics import Grid, learnable
from torchoptics.focus import Astigmatic, Dipole, Emitters, FocusPSF, GibsonLanni
from torchoptics.pupils import Pupil

GRID = Grid((15, 18), (1.1e-7, 1e-7), offset=(2e-7, 0))


def optics(grid=GRID, **keywords):
    return FocusPSF(grid, 670e-9, 1.4, immersion_index=1.515, **keywords).double()


@pytest.mark.parametrize("pupil", [None, Pupil({8: 5e-8})], ids=["spherical", "cartesian"])
def test_pixels_integrate_the_psf(pupil):
    position, parts = [2e-7, 1.3e-7, -2.6e-7], {"pupil": pupil, "polarization": Dipole(1.0, 0.5)}
    fine = Grid((15 * 15, 18 * 15), (1.1e-7 / 15, 1e-7 / 15), offset=(2e-7, -7e-7 / 15))
    expected = optics(fine, position=position, **parts)().reshape(15, 15, 18, 15).sum((1, 3))
    frame = Emitters(optics(**parts), [position])()
    assert_close(frame / frame.sum(), expected / expected.sum(), rtol=0, atol=2e-5)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"vectorial": False},
        {"polarization": Dipole(0.3), "layers": GibsonLanni(1e-7, 1.33, fresnel=True)},
    ],
)
def test_a_wide_frame_collects_the_photons(keywords):
    psf = optics(Grid(161, 2e-7), **keywords)
    assert 990 < Emitters(psf, [[0, 3e-8, 0]], 1000, window=161)().sum() < 1000


def test_each_emitter_has_its_own_aberration_and_brightness():
    generator = torch.Generator().manual_seed(0)
    positions, coefficients, photons = (
        scale * torch.rand(2, 3, *shape, generator=generator, dtype=torch.float64)
        for scale, shape in ((4e-7, [3]), (4e-8, [8]), (100, []))
    )
    layer = Emitters(optics(z=[-2e-7, 2e-7], pupil=Pupil([0.0] * 8), vectorial=False), positions, photons)
    frames = layer(coefficients=coefficients)
    assert frames.shape == (2, 2, 15, 18)
    alone = (
        layer(positions=positions[1, n, None], photons=photons[1, n], coefficients=coefficients[1, n])
        for n in range(3)
    )
    assert_close(frames[1], sum(alone), rtol=0, atol=1e-3)


@pytest.mark.parametrize("mask", [None, Astigmatic(6e-8)])
def test_windows_lose_only_faint_rings_also_at_the_edge_of_the_frame(mask):
    psf = optics(Grid((70, 81), 1.3e-7), mask=mask)
    positions = [[0, 1e-7, 3.3e-7], [5e-7, -4.5e-6, 5.1e-6], [0, 4.8e-6, -1e-6], [0, 0, 7e-6]]
    whole = Emitters(psf, positions, window=81)()
    assert_close(Emitters(psf, positions)(), whole, rtol=0, atol=2e-4 * float(whole.max()))
    assert int((Emitters(psf, positions[:1], window=6)() > 0).sum()) == 36


def test_a_wide_window_takes_a_batch_of_positions_and_wavelengths():
    grid, positions = Grid((2, 400), 1e-7), [[0, 0, -3e-6], [3e-7, 5e-8, 1.1e-5]]
    spherical, cartesian = (
        Emitters(optics(grid, vectorial=False, method=method), positions, window=400, pixels="point")
        for method in ("spherical", "cartesian")
    )
    assert_close(*(e(wavelength=[5e-7, 6e-7]) for e in (spherical, cartesian)), rtol=0, atol=1e-6)


def test_a_fit_recovers_an_emitter():
    psf, truth = (
        optics(mask=Astigmatic(8e-8), vectorial=False),
        torch.tensor([[1.5e-7, 2.4e-7, -6e-8]]).double(),
    )
    frame, model = Emitters(psf, truth, 100)(), Emitters(psf, learnable([[0, 2e-7, 0]], scale=1e-7), 100)
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=20, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        (loss := (model() - frame).square().sum()).backward()
        return loss

    optimiser.step(closure)
    assert_close(model.positions(), truth, rtol=0, atol=1e-10)


def test_bad_input():
    with pytest.raises(ValueError, match="one value per emitter"):
        Emitters(optics(), torch.zeros(4, 3), [1.0, 2.0])
    with pytest.raises(ValueError, match=r"\(\.\.\., 3\)"):
        Emitters(optics(), torch.zeros(4, 2))
    with pytest.raises(ValueError, match="no position of its own"):
        Emitters(optics(position=[0, 0, 0]), torch.zeros(1, 3))
    with pytest.raises(ValueError, match="inside the coverslip"):
        Emitters(optics(layers=GibsonLanni(1e-7, 1.33)), [[-3e-7, 0, 0]])
