"""What lies beyond the edge of a window.

The window sits at the start of the padded array. As the array is periodic, the first half of the padding
follows the last sample and the second half precedes the first.
"""

import math
from typing import Literal

import torch
from torch import Tensor

from .quantity import Quantity, choice, number

Boundary = Literal["zero", "edge", "periodic"]
Shape = tuple[int, int]


def fast_length(length: int) -> int:
    """The least number from `length` on with no prime factor above 7."""
    while True:
        rest = length
        for prime in (2, 3, 5, 7):
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            return length
        length += 1


def padded_shape(shape: Shape, boundary: str, padding: float) -> Shape:
    """The transform size for a window. An axis of one sample stands for a field constant along it."""
    choice("boundary", boundary, ("zero", "edge", "periodic"))
    number("padding", padding, Quantity(at_least=1, hint="It is a factor: 2 doubles each side."))
    if boundary == "periodic" or padding == 1:
        return shape
    rows, columns = (1 if n == 1 else fast_length(math.ceil(n * padding)) for n in shape)
    return rows, columns


def pad(window: Tensor, size: Shape, boundary: str) -> Tensor:
    """Extend (..., H, W) to `size` with zeros or, for "edge", with the nearest sample."""
    if window.shape[-2:] == size:
        return window
    if boundary != "edge":
        return torch.constant_pad_nd(window, (0, size[1] - window.shape[-1], 0, size[0] - window.shape[-2]))
    for dim in (-1, -2):
        extra = size[dim] - window.shape[dim]
        after, before = list(window.shape), list(window.shape)
        after[dim], before[dim] = extra - extra // 2, extra // 2
        last, first = window.narrow(dim, window.shape[dim] - 1, 1), window.narrow(dim, 0, 1)
        window = torch.cat([window, last.expand(after), first.expand(before)], dim)
    return window


def crop(padded: Tensor, shape: Shape, boundary: str = "zero") -> Tensor:
    """The adjoint of `pad`: cut out the window, and for "edge" add the padding to the samples it copied."""
    for dim in (-2, -1):
        length = shape[dim]
        extra = padded.shape[dim] - length
        if extra == 0:
            continue
        window, after, before = padded.split([length, extra - extra // 2, extra // 2], dim)
        if boundary == "edge":
            window = window.clone()
            window.narrow(dim, length - 1, 1).add_(after.sum(dim, keepdim=True))
            window.narrow(dim, 0, 1).add_(before.sum(dim, keepdim=True))
        padded = window
    return padded
