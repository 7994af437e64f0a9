import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torchoptics import Grid
from torchoptics.elements import Polarizer, WavePlate, polarize, stokes

GRID, ONE = Grid((2, 3), 1e-6), torch.ones(2, 3)
angles = st.floats(-4, 4)


def state(field):
    return stokes(field)[..., 0, 0].tolist()


@pytest.mark.parametrize(
    ("name", "axis", "sign"),
    [
        ("x", 1, 1),
        ("y", 1, -1),
        ("diagonal", 2, 1),
        ("antidiagonal", 2, -1),
        ("left", 3, 1),
        ("right", 3, -1),
    ],
)
def test_named_states_are_the_poles_of_the_poincare_sphere(name, axis, sign):
    assert state(polarize(ONE, name)) == pytest.approx(
        [1] + [sign * (i == axis) for i in (1, 2, 3)], abs=1e-6
    )


@given(angles, angles)
def test_malus_law_through_two_polarizers(first, second):
    light = Polarizer(GRID, second)(Polarizer(GRID, first)(polarize(ONE, "x")))
    assert state(light)[0] == pytest.approx((math.cos(first) * math.cos(second - first)) ** 2, abs=1e-6)


@given(angles, angles)
def test_a_plate_between_crossed_polarizers(retardance, angle):
    light = WavePlate(GRID, retardance, angle)(polarize(ONE, "x"))
    leak = (math.sin(2 * angle) * math.sin(retardance / 2)) ** 2
    assert state(light)[0] == pytest.approx(1, abs=1e-6)
    assert state(Polarizer(GRID, math.pi / 2)(light))[0] == pytest.approx(leak, abs=1e-6)


def test_quarter_and_half_wave_plates():
    assert_close(WavePlate(GRID, math.pi / 2)(polarize(ONE, "diagonal")), polarize(ONE, "left"))
    assert_close(
        WavePlate(GRID, math.pi, 0.3)(polarize(ONE, "x")), polarize(ONE, (math.cos(0.6), math.sin(0.6)))
    )
    assert state(Polarizer(GRID, leakage=0.01)(polarize(ONE, "y")))[0] == pytest.approx(1e-4)


def test_jones_vectors_may_be_batched_and_shapes_are_checked():
    assert_close(polarize(ONE, torch.eye(2)), torch.stack([polarize(ONE, "x"), polarize(ONE, "y")]))
    with pytest.raises(ValueError, match="polarize"):
        Polarizer(GRID)(ONE)
    for wrong in ("up", (1, 0, 0), 0.3):
        with pytest.raises(ValueError, match="polarization"):
            polarize(ONE, wrong)
