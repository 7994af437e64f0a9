"""Zernike modes against exact arithmetic and published tables, and the pupil built from them."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.contract import seeded
from torchoptics import Grid
from torchoptics.pupils import Pupil, convert_zernike, fit_zernike, noll_index, zernike_basis, zernike_order
from torchoptics.pupils.zernike import zernike_stack

GRID = Grid((41, 50), (0.06, 0.05))


def exact_radial(n, m, rho):
    half, f = (n - m) // 2, math.factorial
    terms = (Fraction((-1) ** k * f(n - k), f(k) * f(n - half - k) * f(half - k)) for k in range(half + 1))
    return float(sum(term * rho ** (n - 2 * k) for k, term in enumerate(terms)))


def test_the_first_noll_modes():
    expected = [
        (0, 0),
        (1, 1),
        (1, -1),
        (2, 0),
        (2, -2),
        (2, 2),
        (3, -1),
        (3, 1),
        (3, -3),
        (3, 3),
        (4, 0),
        (4, 2),
    ]
    assert [zernike_order(j) for j in range(1, 13)] == expected
    assert [zernike_order(j, "fringe") for j in (5, 6, 7, 10, 16, 36, 37)] == [
        (2, 2), (2, -2), (3, 1), (3, 3), (6, 0), (10, 0), (12, 0)
    ]  # fmt: skip


@given(st.integers(1, 5151))
def test_numberings_round_trip(index):
    assert noll_index(*zernike_order(index)) == index
    assert convert_zernike(convert_zernike({index: 2.0}, "noll", "ansi"), "ansi") == {index: 2.0}


def test_fringe_coefficients_are_peak_values():
    y, x = GRID.coordinates()
    wavefront = Pupil(convert_zernike({7: 1e-7}, "fringe")).double().wavefront(GRID, 1.0)
    inside = y**2 + x**2 < 0.9
    assert_close(wavefront[inside], (1e-7 * (3 * (y**2 + x**2) - 2) * x)[inside], rtol=0, atol=1e-20)


@pytest.mark.parametrize(("n", "m"), [(100, 0), (100, 2), (99, -1), (100, -50), (100, 100), (7, 3)])
def test_high_orders_match_exact_arithmetic(n, m):
    radii, angle = [Fraction(k, 16) for k in range(17)], 0.3
    rho = torch.tensor([[float(r) for r in radii]], dtype=torch.float64)
    mode = zernike_stack([noll_index(n, m)], rho * math.sin(angle), rho * math.cos(angle))[0, 0]
    factor = math.sqrt((n + 1) * (2 if m else 1)) * (math.sin(-m * angle) if m < 0 else math.cos(m * angle))
    np.testing.assert_allclose(mode, [factor * exact_radial(n, abs(m), r) for r in radii], atol=1e-10)


def test_modes_are_orthonormal():
    nodes, weights = map(torch.tensor, np.polynomial.legendre.leggauss(12))
    rho, angle = ((nodes + 1) / 2).sqrt()[:, None], torch.arange(32, dtype=torch.float64) * math.pi / 16
    modes = zernike_stack(range(1, 67), rho * angle.sin(), rho * angle.cos())
    gram = torch.einsum("irt,jrt,r->ij", modes, modes, weights / 64)
    assert_close(gram, torch.eye(66, dtype=torch.float64))


def test_a_fit_recovers_coefficients_around_missing_samples():
    truth = torch.randn(2, 21, dtype=torch.float64, generator=seeded())
    wavefront, weight = torch.tensordot(truth, zernike_basis(GRID, 1.0, 21), 1), torch.ones(GRID.shape)
    wavefront[:, 18:22], weight[18:22] = math.nan, 0
    assert_close(fit_zernike(wavefront, GRID, 1.0, 21, weight=weight), truth)
    with pytest.raises(ValueError, match="NaN"):
        fit_zernike(wavefront, GRID, 1.0, 21)
    with pytest.raises(ValueError, match="fewer modes"):
        fit_zernike(torch.zeros(GRID.shape), GRID, 0.1, 21)


@given(st.floats(0.5, 1.1))
def test_the_rim_gives_the_right_area_and_its_gradient(value):
    radius = torch.tensor(value, dtype=torch.float64, requires_grad=True)
    area = Pupil()(GRID, radius, 5e-7).real.sum() * GRID.cell_area
    area.backward()
    assert float(area.detach()) == pytest.approx(math.pi * value**2, rel=3e-3)
    assert float(radius.grad) == pytest.approx(2 * math.pi * value, rel=0.1)


def test_a_pupil_of_order_100_stays_finite_at_its_rim():
    wavefront = Pupil({noll_index(100, 0): 1e-9}).wavefront(GRID, 1.0)
    assert wavefront.abs().max() <= 1.001e-9 * math.sqrt(101)


def test_masks_tile_the_square_around_the_pupil():
    pupil = Pupil(phase=[[0.0, 1.0, 2.0]], amplitude=[[1.0], [0.5]])
    field = pupil(Grid(21, 0.1), 1.0, 5e-7)
    expected = torch.polar(torch.tensor([1.0, 0.5]), torch.tensor([0.0, 2.0]))
    assert_close(torch.stack([field[5, 4], field[15, 16]]), expected)


def test_a_dictionary_and_an_array_are_the_same_pupil():
    by_index = Pupil({"4": [5e-8, 1e-8], 2: 2e-8})(GRID, 1.0, 5e-7)
    assert_close(Pupil()(GRID, 1.0, 5e-7, zernike=[[0, 2e-8, 0, 5e-8], [0, 2e-8, 0, 1e-8]]), by_index)


@pytest.mark.parametrize(("zernike", "words"), [({0: 1e-8}, "Noll"), ({4: 50}, "metres"), (5e-8, "Noll")])
def test_mistakes_are_named(zernike, words):
    with pytest.raises(ValueError, match=words):
        Pupil(zernike)


def test_setting_a_mode_that_the_pupil_lacks_is_refused():
    pupil = Pupil({4: 5e-8})
    pupil.zernike.z4 = 1e-8
    with pytest.raises(AttributeError, match=r"pupil\.zernike = \{5: "):
        pupil.zernike.z5 = 1e-8
    assert (pupil.zernike[4], pupil.zernike[5]) == (1e-8, 0)
