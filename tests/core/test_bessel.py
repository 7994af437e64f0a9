import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from torch._subclasses import FakeTensorMode
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from tests.contract import simulates_cuda
from torchoptics.core.bessel import bessel_j, bessel_table

POINTS = np.concatenate([np.linspace(-30, 30, 601), np.geomspace(1e-9, 6000, 300), np.arange(440, 560, 1.5)])


@pytest.mark.parametrize("order", [0, 1, 2, 3, 4, 7, 30, 200, 500])
def test_agrees_with_scipy(order):
    assert np.abs(bessel_j(order, torch.tensor(POINTS)).numpy() - special.jv(order, POINTS)).max() < 1e-12


@pytest.mark.parametrize("top", [0, 1, 2, 3, 500])
def test_the_table_agrees_with_scipy(top):
    x = POINTS[::5]
    expected = special.jv(np.arange(top + 1)[:, None], x)
    assert np.abs(bessel_table(top, torch.tensor(x)).numpy() - expected).max() < 1e-12


@pytest.mark.parametrize("order", [1, 2, 3, 10, 40])
def test_tiny_values_keep_their_digits(order):
    x = np.geomspace(1e-4, 1, 20)
    np.testing.assert_allclose(bessel_j(order, torch.tensor(x)), special.jv(order, x), rtol=1e-12)


@given(st.floats(-200, 200))
def test_the_squares_add_up_to_one(x):
    table = bessel_table(260, torch.tensor(x, dtype=torch.float64))
    assert float(2 * table.square().sum() - table[0] ** 2) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("function", [bessel_j, bessel_table])
@pytest.mark.parametrize("order", [0, 1, 2, 5])
def test_derivatives_also_at_zero_and_at_the_seams(function, order):
    x = torch.tensor([0.0, -1.3, 3.0, 5.0, 8.0, 40.0], dtype=torch.float64, requires_grad=True)
    assert gradcheck(lambda x: function(order, x), x, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(lambda x: function(order, x), x, fast_mode=True)


def test_second_derivatives_under_transforms():
    x = torch.linspace(0, 20, 9, dtype=torch.float64)
    curvature = torch.vmap(torch.func.grad(torch.func.grad(lambda x: bessel_j(3, x))))(x)
    assert_close(curvature, torch.tensor(special.jvp(3, x.numpy(), 2)), rtol=0, atol=1e-12)


def test_type_and_device_follow_the_argument():
    x = torch.linspace(0, 50, 11)
    assert_close(bessel_j(2, x), bessel_j(2, x.double()).float(), rtol=0, atol=0)
    assert bessel_j(4, torch.tensor([float("nan")])).isnan().all()


@simulates_cuda
def test_no_value_is_read_on_a_gpu():
    with FakeTensorMode():
        assert bessel_table(5, torch.empty(3, 2, device="cuda")).shape == (6, 3, 2)


def test_bad_input():
    with pytest.raises(ValueError, match="order"):
        bessel_j(-1, torch.ones(1))
    with pytest.raises(ValueError, match="max_order"):
        bessel_table(1.5, torch.ones(1))
    with pytest.raises(TypeError, match="real tensor"):
        bessel_j(0, 1.0)
