"""The derivatives of the carrier `exp(ikz)`.

The carrier turns by `k`, some 10⁷ rad, for each metre. A loss that ignores the overall phase has no slope in
it, but what arrives is round-off, and `k` times that buries the true derivative in distance or wavelength.
So kernels hold only the carrier's value, and `with_carrier` adds its derivatives. A slope in the overall
phase, of any order, counts as zero while round-off could have made it.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..limits import warn
from . import tracing
from .numeric import broadcast, phasor

_ROUND_OFF = 4  # In units of the precision, on the sum of the magnitudes that went into a slope.
_TOLERATED = 1e-3  # The relative error of a derivative from which a warning is given.


def change(value: Tensor) -> Tensor:
    """Zero, with the derivatives of `value`."""
    return value - value.detach()


def with_carrier(field: Tensor, cycles: Tensor) -> Tensor:
    """Give a `field` any derivatives of its carrier, which was applied as `phasor(cycles.detach())`."""
    if not (cycles.requires_grad or tracing.transforming() or torch.jit.is_tracing()):
        return field
    dtype = field.real.dtype
    if torch.compiler.is_dynamo_compiling():
        return _Turn.apply(field, _Gate.apply(cycles, dtype), 1)
    if order := tracing.forward_order():
        _check_precision(cycles, dtype, order)
    if order > 1 or torch.jit.is_tracing():  # Torch cannot nest the forward rules of custom functions.
        return field * phasor(change(cycles), dtype)
    return _DualTurn.apply(field, _DualGate.apply(cycles, dtype), 1)


def _check_precision(cycles: Tensor, dtype: torch.dtype, order: int) -> None:
    """Warn where the carrier's derivative and the field's own must share one number that cannot hold both."""
    seen = tracing.peek(cycles, whole_batch=True)
    waves = 0.0 if seen is None else float(abs(seen).max())
    if (2 * math.pi * waves) ** order * torch.finfo(dtype).eps > _TOLERATED:
        fix = "Use torch.func.hessian" if dtype == torch.float64 else "Give the field in double precision"
        warn(
            f"Over {waves:.3g} wavelengths the carrier's round-off in {dtype} spoils forward-mode and second "
            f"derivatives of the intensity in distance, wavelength and index. {fix}."
        )


class _Gate(torch.autograd.Function):
    """Gives a phase of zero, twice. Its gradient is a slope, and the sum of the magnitudes behind it."""

    generate_vmap_rule = True

    @staticmethod
    def forward(cycles: Tensor, dtype: torch.dtype) -> Tensor:
        return torch.zeros_like(torch.stack([cycles, cycles]), dtype=dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, torch.dtype], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.dtype = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        slope, magnitude = gradient.unbind()
        with torch.no_grad():  # Vectorised Jacobians have no `detach`.
            noise = magnitude * (_ROUND_OFF * torch.finfo(ctx.dtype).eps)
        if torch.compiler.is_dynamo_compiling():
            return slope * (slope.abs() >= noise) * (2 * math.pi), None
        return _Significant.apply(slope, noise, *ctx.saved_tensors) * (2 * math.pi), None


class _DualGate(_Gate):
    @staticmethod
    def jvp(ctx: Any, step: Tensor, _: None) -> Tensor:
        return (torch.stack([step, step]) * (2 * math.pi)).to(ctx.dtype)


class _Significant(torch.autograd.Function):
    """A slope, or zero where it is below the noise. The derivatives of a slope so dropped still count."""

    generate_vmap_rule = True

    @staticmethod
    def forward(slope: Tensor, noise: Tensor, cycles: Tensor) -> Tensor:
        return slope * (slope.abs() >= noise)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(inputs[2])
        ctx.save_for_forward(inputs[1])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        _check_precision(ctx.saved_tensors[0], gradient.dtype, 1)
        return gradient, None, None

    @staticmethod
    def jvp(ctx: Any, step: Tensor, _: Tensor, turn: Tensor) -> Tensor:
        return step * (step.abs() >= ctx.saved_tensors[0] * (4 * math.pi) * turn.abs())


class _Turn(torch.autograd.Function):
    """`field · exp(i sense φ)` for the phase `φ = 0` of a gate."""

    generate_vmap_rule = True

    @staticmethod
    def forward(field: Tensor, gate: Tensor, sense: int) -> Tensor:
        return field.expand(broadcast(field.shape, gate.shape[1:])).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, int], output: Tensor) -> None:
        field, gate, ctx.sense = inputs
        ctx.save_for_backward(field, gate)
        if not torch.compiler.is_dynamo_compiling():
            ctx.save_for_forward(field, gate)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        field, gate = ctx.saved_tensors
        if not torch.compiler.is_dynamo_compiling() and (torch.is_grad_enabled() or tracing.transforming()):
            gradient = _DualTurn.apply(gradient, gate, -ctx.sense)
        product = gradient * field.conj()
        slope = product.sum_to_size(gate.shape[1:]).imag * ctx.sense
        magnitude = (product.real.abs() + product.imag.abs()).sum_to_size(gate.shape[1:])
        return gradient.sum_to_size(field.shape), torch.stack([slope, magnitude]), None


class _DualTurn(_Turn):
    @staticmethod
    def jvp(ctx: Any, step: Tensor, turn: Tensor, _: None) -> Tensor:
        return step + ctx.saved_tensors[0] * (turn[0] * (1j * ctx.sense))
