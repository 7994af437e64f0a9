"""Imaging through a given PSF."""

import ast
import inspect

import numpy as np
import pytest
import torch
from scipy import ndimage

from tests.contract import seeded
from torchoptics import extend
from torchoptics.instruments import Blur
from torchoptics.propagation import OpticalSystem


@pytest.mark.parametrize("leading", [(), (3,), (2, 1)], ids=["one", "by channel", "by sample"])
@pytest.mark.parametrize("dims", [2, 3])
def test_each_image_gets_the_direct_sum_with_its_own_psf(leading, dims):
    images = torch.rand(2, 3, *(5, 8, 7)[-dims:], generator=seeded()).double()
    psfs = torch.rand(*leading, *(2, 3, 4)[-dims:], generator=seeded(1)).double()
    blurred, each = Blur(psfs, dims)(images), psfs.expand(2, 3, *psfs.shape[-dims:])
    for index in np.ndindex(2, 3):
        np.testing.assert_allclose(blurred[index], ndimage.convolve(images[index], each[index]))


def test_the_psf_can_be_replaced_by_its_own_name():
    blur, image, right = (
        Blur(torch.ones(1, 1)),
        torch.tensor([[1.0, 2.0, 3.0]]),
        torch.tensor([[0.0, 0.0, 1.0]]),
    )
    moved = torch.tensor([[1.0, 1.0, 2.0]])
    for name in ("psf", "0.psf"):
        torch.testing.assert_close(OpticalSystem(blur)(image, **{name: right}), moved)
    blur.psf = right
    torch.testing.assert_close((blur(image), blur.psf()), (moved, right))


def test_blur_is_written_with_what_users_get():
    tree = ast.parse(inspect.getsource(inspect.getmodule(Blur)))
    imports = (node for node in tree.body if isinstance(node, ast.ImportFrom) and node.level)
    assert {alias.name for node in imports for alias in node.names} <= {"functional", *extend.__all__}
