"""Linear maps between fields, each with its adjoint. They are tuples, so the kernel cache can weigh them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..functional.carrier import with_carrier
from ..functional.filter import Filter, LinearMap
from ..functional.numeric import add_up
from ..functional.padding import Shape

_SMALL_FIELD = 2**14  # Up to this many samples, a filter's time goes into calls as much as into arithmetic.


class Multiply(NamedTuple):
    """A weight for each sample."""

    weight: Tensor

    def __call__(self, field: Tensor) -> Tensor:
        return field * self.weight

    def adjoint(self, field: Tensor) -> Tensor:
        return field * self.weight.conj()


class Carrier(NamedTuple):
    """The derivatives of a carrier of `cycles` (..., 1, 1), whose value the other steps hold."""

    cycles: Tensor

    def __call__(self, field: Tensor) -> Tensor:
        return with_carrier(field, self.cycles)

    def adjoint(self, field: Tensor) -> Tensor:
        return with_carrier(field, -self.cycles)


class Resize(NamedTuple):
    """Cut off the last rows and columns, or add dark ones."""

    before: Shape
    after: Shape

    def __call__(self, field: Tensor) -> Tensor:
        rows, columns = (new - old for old, new in zip(self.before, self.after, strict=True))
        return torch.constant_pad_nd(field, (0, columns, 0, rows)) if rows or columns else field

    def adjoint(self, field: Tensor) -> Tensor:
        return Resize(self.after, self.before)(field)


class Chain(NamedTuple):
    """Operators applied in turn."""

    steps: tuple[LinearMap, ...]

    def __call__(self, field: Tensor) -> Tensor:
        for step in self.steps:
            field = step(field)
        return field

    def adjoint(self, field: Tensor) -> Tensor:
        for step in reversed(self.steps):
            field = step.adjoint(field)
        return field


class Sum(NamedTuple):
    """The sum of several operators."""

    terms: Sequence[LinearMap]

    def __call__(self, field: Tensor) -> Tensor:
        return add_up(term(field) for term in self.terms)

    def adjoint(self, field: Tensor) -> Tensor:
        return add_up(term.adjoint(field) for term in self.terms)


class StackedSum(NamedTuple):
    """The sum of operators that lie along the last batch dimension of one."""

    stack: LinearMap

    def __call__(self, field: Tensor) -> Tensor:
        return self.stack(field.unsqueeze(-3)).sum(-3)

    def adjoint(self, field: Tensor) -> Tensor:
        return self.stack.adjoint(field.unsqueeze(-3)).sum(-3)


class _SmallFilter(NamedTuple):
    """A zero-padded filter in the fewest calls of torch. The `scaled` kernel holds the transforms' factor."""

    general: Filter
    scaled: Tensor
    padding: tuple[int, ...]
    cropping: tuple[int, ...]

    def __call__(self, field: Tensor) -> Tensor:
        if not 0 < field.numel() <= _SMALL_FIELD:
            return self.general(field)
        plane = field.ndim - 2, field.ndim - 1
        spectrum = torch._fft_c2c(torch.constant_pad_nd(field, self.padding), plane, 0, True)
        return torch.constant_pad_nd(
            torch._fft_c2c(spectrum.mul_(self.scaled), plane, 0, False), self.cropping
        )

    def adjoint(self, field: Tensor) -> Tensor:
        return self.general.adjoint(field)


def for_repeated_use(operator: LinearMap, shape: Shape) -> LinearMap:
    """The same map without a batch, prepared for many fields of `shape`."""
    if not isinstance(operator, Filter) or operator.boundary != "zero" or math.prod(shape) > _SMALL_FIELD:
        return operator
    rows, columns = (new - old for old, new in zip(shape, operator.size, strict=True))
    scaled = operator.kernel / math.prod(operator.size)
    return _SmallFilter(operator, scaled, (0, columns, 0, rows), (0, -columns, 0, -rows))
