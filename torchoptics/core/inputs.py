"""Checks and promotions of the tensors that layers and functions are called on."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import modes
from .learnable import Learnable
from .quantity import Quantity, Value

_FULL_PRECISION = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def _planes(tensor: Any, shape: Sequence[int] | None, name: str) -> Tensor:
    if not isinstance(tensor, Tensor):
        raise TypeError(f"The {name} must be a tensor, got {type(tensor).__name__}. Use torch.as_tensor.")
    if tensor.ndim < 2 or (shape is not None and tensor.shape[-2:] != tuple(shape)):
        wanted = "(..., H, W)" if shape is None else f"(..., {shape[0]}, {shape[1]}) to match the grid"
        raise ValueError(
            f"The {name} has shape {tuple(tensor.shape)}, but must be {wanted}. Put rows and columns last, "
            "and crop or pad it, or build the layer on a grid of its shape."
        )
    if tensor.dtype in _FULL_PRECISION:
        return tensor
    return tensor.to(torch.complex64 if tensor.is_complex() else torch.float32)


def as_field(tensor: Any, shape: Sequence[int] | None = None, name: str = "field") -> Tensor:
    """A complex tensor (..., H, W) of at least single precision."""
    tensor = _planes(tensor, shape, name)
    if tensor.is_complex():
        return tensor
    return tensor.to(torch.complex128 if tensor.dtype == torch.float64 else torch.complex64)


def as_real(tensor: Any, shape: Sequence[int] | None = None, name: str = "intensity") -> Tensor:
    """A real tensor (..., H, W) of at least single precision."""
    tensor = _planes(tensor, shape, name)
    if tensor.is_complex():
        raise ValueError(
            f"The {name} must be real, got {tensor.dtype}. The intensity of a field is field.abs() ** 2."
        )
    return tensor


def checked(name: str, value: Value, quantity: Quantity) -> Tensor:
    """An argument of a plain function as a float64 tensor, refused if it is out of range."""
    held = quantity.accept(name, value)
    if isinstance(held, Learnable):
        held = held()
    tensor = held.double() if isinstance(held, Tensor) else torch.from_numpy(np.array(held))
    if (array := modes.read(tensor)) is not None:
        quantity.check(name, array)
    return tensor
