"""The gradient of the carrier `exp(ikz)` in single precision.

The carrier turns by `k`, some 10⁷ rad, for each metre. A loss that ignores the overall phase has a slope of
zero in it, but what arrives is round-off, and `k` times that buries the gradient in distance and wavelength.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .numeric import phasor

_ROUND_OFF = 4  # In units of the precision, on the sum of the gradient's magnitudes.


class _Spread(torch.autograd.Function):
    """Expands a factor of 1. A slope in its phase that round-off could have made counts as zero."""

    generate_vmap_rule = True

    @staticmethod
    def forward(factor: Tensor, shape: torch.Size) -> Tensor:
        return factor.expand(shape).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, torch.Size], output: Tensor) -> None:
        ctx.small, ctx.large = inputs[0].shape, inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        total = gradient.sum_to_size(ctx.small)
        noise = _ROUND_OFF * torch.finfo(gradient.dtype).eps * gradient.detach().abs().sum_to_size(ctx.small)
        return torch.complex(total.real, total.imag * (total.imag.abs() >= noise)), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return tangent.expand(ctx.large).clone()


def change(value: Tensor) -> Tensor:
    """Zero, with the derivatives of `value`. Subtract it from a phase that has the carrier inside."""
    return value - value.detach()


def with_carrier(field: Tensor, cycles: Tensor) -> Tensor:
    """Give a `field` the derivative of its carrier, which was applied as `phasor(cycles.detach())`."""
    factor = phasor(change(cycles), field.real.dtype)
    return field * _Spread.apply(factor, np.broadcast_shapes(field.shape, factor.shape))
