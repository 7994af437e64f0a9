"""Small numerical forms that keep phases precise and gradients finite."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import tracing

EDGE_REACH = 0.625
"""How far from an edge, in samples, `soft_step` is still between 0 and 1."""


def centred(count: int, device: torch.device | str | None = None) -> Tensor:
    """Sample numbers counted from the axis at `count // 2`, in float64."""
    return torch.arange(-(count // 2), count - count // 2, dtype=torch.float64, device=device)


def both(value: Any, axes: int = 2) -> tuple[Any, ...]:
    """One value for each axis, from a sequence of them or from one for all."""
    return tuple(value) if isinstance(value, Sequence) else (value,) * axes


def broadcast(*shapes: Sequence[int]) -> tuple[int, ...]:
    """The shape to which `shapes` broadcast. Unlike NumPy's it takes symbolic sizes, and is quick."""
    result: list[int] = []
    for shape in shapes:
        result = [1] * (len(shape) - len(result)) + result
        for i in range(-len(shape), 0):
            if result[i] == 1:
                result[i] = shape[i]
            elif shape[i] != 1 and shape[i] != result[i]:
                raise ValueError(f"The shapes {[tuple(s) for s in shapes]} do not broadcast together.")
    return tuple(result)


def add_up(terms: Iterable[Tensor]) -> Tensor:
    """The sum of one or more tensors, holding one at a time. Unlike `sum` it does not first add to zero."""
    return functools.reduce(torch.add, terms)


def as_float64(value: float | Sequence[Any] | Tensor, device: torch.device) -> Tensor:
    """A number, a list or a tensor, in double precision on `device`."""
    if isinstance(value, Sequence | np.ndarray):
        value = torch.tensor(value, dtype=torch.float64)
    if isinstance(value, Tensor):
        return value.to(device, torch.float64)
    return torch.full((), value, dtype=torch.float64, device=device)


def on_device(array: Any, device: torch.device) -> Tensor:
    """A copy of host numbers, of NumPy's type for them, sent without waiting for the device."""
    return torch.tensor(np.asarray(array), device="cpu").to(device, non_blocking=device.type != "cpu")


def phasor(cycles: Tensor, dtype: torch.dtype, amplitude: Tensor | None = None) -> Tensor:
    """`amplitude · exp(2πi cycles)` with parts of the real `dtype`. Whole cycles go before the cast.

    So a float64 phase of millions of cycles gives an accurate single-precision field.

    >>> phasor(torch.tensor(1e9 + 0.5, dtype=torch.float64), torch.float32).real
    tensor(-1.)
    """
    if not cycles.is_cpu:  # An accelerator wants few launches, and a CPU simple arithmetic.
        wave = (cycles.frac().to(dtype) * (2j * math.pi)).exp()
        return wave if amplitude is None else wave * amplitude
    angle = cycles.frac().to(dtype).mul_(2 * math.pi)
    tracked = angle.requires_grad or tracing.traced(angle)
    cosine, sine = angle.cos(), angle.sin() if tracked else angle.sin_()
    if amplitude is None:
        return torch.complex(cosine, sine)
    if tracked or amplitude.requires_grad or amplitude.shape != angle.shape:
        return torch.complex(cosine * amplitude, sine * amplitude)
    return torch.complex(cosine.mul_(amplitude), sine.mul_(amplitude))  # Fresh memory is slow.


def lift_round_off(intensity: Tensor) -> Tensor:
    """Raise to zero what a transform or an interpolation left just below it, keeping the gradient."""
    return intensity - intensity.detach().clamp(max=0)


def abs2(field: Tensor) -> Tensor:
    """The squared magnitude of a field. Unlike `field.abs() ** 2` it has every derivative at zero.

    >>> abs2(torch.tensor(3 + 4j))
    tensor(25.)
    """
    if not field.is_complex():
        return field * field
    return torch.addcmul(field.real * field.real, field.imag, field.imag)


def safe_sqrt(value: Tensor) -> Tensor:
    """The square root where `value` is positive; elsewhere zero, with zero gradient."""
    positive = value > 0
    return torch.where(positive, value, 1.0).sqrt() * positive


def soft_step(depth: Tensor) -> Tensor:
    """The share of a sample that is inside an edge, from its centre's `depth` inside, in samples.

    A ramp one sample wide with rounded corners: the slope is continuous, and a row of samples adds up to
    the exact length that is covered.

    >>> soft_step(torch.tensor([-1.0, 0.25, 1.0])).tolist()
    [0.0, 0.75, 1.0]
    """
    clipped = depth.clamp(-EDGE_REACH, EDGE_REACH)
    corner = (clipped.abs() - (1 - EDGE_REACH)).clamp(min=0)
    return 0.5 + clipped - clipped.sign() * corner * corner / (4 * EDGE_REACH - 2)


def smooth_step(position: Tensor) -> Tensor:
    """A taper from 0 at `position` -1 to 1 at +1, with zero slope at both ends."""
    clipped = position.clamp(-1, 1)
    return 0.5 + clipped * (0.75 - 0.25 * clipped * clipped)


def sinc(value: Tensor) -> Tensor:
    """`sin(πx)/(πx)`. Unlike `torch.sinc` it has a second derivative at zero."""
    small = value.abs() < 1e-4
    return torch.where(small, 1 - (math.pi * value) ** 2 / 6, torch.sinc(torch.where(small, 1.0, value)))
