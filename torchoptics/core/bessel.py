"""Bessel functions of the first kind, good to 1e-12 and differentiable any number of times.

Orders 0 to 2 are polynomial fits, made on first use from integral forms. Higher orders follow by recurrence:
upwards while the order is below the argument, and through the ratios `J_n / J_(n-1)` beyond, since each
direction is stable only there. The work does not depend on the values, so no device is waited for.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .quantity import count

AIRY_ZERO = 3.8317059702075125
"""The first zero of J₁: the radius of the Airy disc, in units of `1/(k NA)`."""

_SPLIT = 8.0  # Where the fits in x² give way to those in 1/x².


def _fit(function: Callable[[np.ndarray], Any], degree: int) -> list[float]:
    """The coefficients, highest first, of a polynomial in `2u − 1` that follows `function(u)` on [0, 1]."""
    series: Any = np.polynomial.chebyshev.chebinterpolate(lambda t: function((t + 1) / 2), degree)
    return [float(c) for c in np.polynomial.chebyshev.cheb2poly(series)[::-1]]


@functools.cache
def _near_fit(order: int) -> list[float]:
    """`J_n(x) / x^n` against `(x / 8)²`, from Poisson's integral."""
    angle = (np.arange(32) + 0.5) * (math.pi / 32)
    weight = np.sin(angle) ** (2 * order) / (32 * math.prod(range(1, 2 * order, 2)))
    return _fit(lambda u: np.cos(np.outer(_SPLIT * np.sqrt(u), np.cos(angle))) @ weight, 14 - order)


@functools.cache
def _far_fit(order: int) -> tuple[list[float], list[float]]:
    """`P` and `x Q` against `(8 / x)²`, where `P + iQ` is the slow factor of the Hankel function."""
    t = np.arange(-32, 33) / 4
    weight = np.exp(-t * t) * t ** (2 * order) / (4 * math.gamma(order + 0.5))

    def slow(u: np.ndarray) -> np.ndarray:
        return (1 + 0.5j * np.outer(np.sqrt(u) / _SPLIT, t * t)) ** (order - 0.5) @ weight

    return _fit(lambda u: slow(u).real, 9), _fit(lambda u: slow(u).imag * _SPLIT / np.sqrt(u), 9)


def _horner(coefficients: list[float], t: Tensor) -> Tensor:
    total = (t * coefficients[0]).add_(coefficients[1])
    for coefficient in coefficients[2:]:
        total.mul_(t).add_(coefficient)
    return total


def _first_orders(x: Tensor, high: int) -> list[Tensor]:
    """Orders 0 to `high`, which is at most 2, for x ≥ 0."""
    is_near, near, far = x < _SPLIT, x.clamp(max=_SPLIT), x.clamp(min=_SPLIT)
    inverse = far.reciprocal()
    t_near, t_far = (near * near).mul_(2 / _SPLIT**2).sub_(1), (inverse * inverse).mul_(2 * _SPLIT**2).sub_(1)
    # The phase x − π/4 is expanded, as subtracting would round a large x.
    size, cos, sin = (inverse / math.pi).sqrt_(), far.cos(), far.sin()
    cos, sin = (cos + sin).mul_(size), (sin - cos).mul_(size)
    orders: list[Tensor] = []
    for order in range(high + 1):
        if order < 2:
            p, q = (_horner(fit, t_far) for fit in _far_fit(order))
            outer = p.mul_(cos).addcmul_(q.mul_(inverse), sin, value=-1)
            cos, sin = sin, -cos
        else:
            outer = (orders[1] * inverse).mul_(2).sub_(orders[0])
        inner = _horner(_near_fit(order), t_near)
        for _ in range(order):
            inner.mul_(near)
        orders.append(torch.where(is_near, inner, outer))
    return orders


def _orders(signed: Tensor, low: int, high: int) -> Tensor:
    """Orders `low` to `high` in float64. Memory grows with their number, not with `high`."""
    x = signed.abs().double()
    first = _first_orders(x, min(high, 2))
    table = x.new_empty((high - low + 1, *x.shape))
    for order in range(low, len(first)):
        table[order - low] = first[order]
    if high > 2:
        ratio, skipped = torch.zeros_like(x), torch.ones_like(x)
        # The continued fraction forgets its start within a few widths n^(1/3) of the turning point.
        for order in range(high + 8 + math.ceil(7.5 * high ** (1 / 3)), 2, -1):
            ratio = torch.where(x < order, x / (2 * order - x * ratio), 1.0)
            if order < low:
                skipped.mul_(ratio)
            elif order <= high:
                table[order - low] = ratio
        older, old, inverse = first[1], first[2], x.clamp(min=1).reciprocal()
        for order in range(3, high + 1):
            upward = (old * inverse).mul_(2 * order - 2).sub_(older)
            if order < low:
                older, old = old, torch.where(x < order, old, upward)
            else:
                downward = old * table[order - low]
                older, old = (
                    old,
                    torch.where(x < order, downward * skipped if order == low else downward, upward),
                )
                table[order - low] = old
    table[(low + 1) % 2 :: 2].mul_(signed.sign())
    return table


def _slopes(x: Tensor, low: int, high: int) -> Tensor:
    """`J_n′ = (J_(n−1) − J_(n+1)) / 2`, with `J_(−1) = −J_1`."""
    wider = _Bessel.apply(x, max(low - 1, 0), high + 1)
    if low == 0:
        wider = torch.cat([-wider[1:2], wider])
    return (wider[:-2] - wider[2:]) / 2


class _Bessel(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, low: int, high: int) -> Tensor:
        return _orders(x, low, high).to(x.dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, *ctx.orders = inputs
        ctx.save_for_backward(x)
        ctx.save_for_forward(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return (grad * _slopes(*ctx.saved_tensors, *ctx.orders)).sum(0), None, None

    @staticmethod
    def jvp(ctx: Any, step: Tensor, *_: None) -> Tensor:
        return step * _slopes(*ctx.saved_tensors, *ctx.orders)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *args: Any) -> tuple[Tensor, int]:
        return _Bessel.apply(*args), in_dims[0] + 1


def _argument(x: Any) -> Tensor:
    if not isinstance(x, Tensor) or x.is_complex():
        raise TypeError(f"The argument of a Bessel function must be a real tensor, got {x!r}.")
    return x if x.is_floating_point() else x.double()


def bessel_j(order: int, x: Tensor) -> Tensor:
    """`J_order(x)` for a whole `order` ≥ 0 and real `x`, computed in float64 and returned in the type of `x`.

    >>> round(float(bessel_j(1, torch.tensor(1.0))), 6)
    0.440051
    """
    order = count("order", order, 0)
    return _Bessel.apply(_argument(x), order, order)[0]


def bessel_table(max_order: int, x: Tensor) -> Tensor:
    """`J_0(x)` to `J_max_order(x)`, stacked on a new first dimension. It costs little more than the last."""
    return _Bessel.apply(_argument(x), 0, count("max_order", max_order, 0))
