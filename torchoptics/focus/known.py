"""Values that are carried both as tensors and on the host, where the sampling is chosen."""

import operator
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.values import Values
from ..functional.tracing import transforming


@dataclass(frozen=True)
class Known:
    """A float64 tensor and a host array of its shape, which is only a guess unless `exact`."""

    value: Tensor
    guess: np.ndarray
    exact: bool = True

    @staticmethod
    def of(v: Values, name: str, value: Tensor | None = None) -> "Known":
        value, guess = v[name] if value is None else value, v.exact(name)
        if guess.shape != value.shape:  # An unreadable override: expect the largest value that was set.
            guess = np.full(value.shape, guess.flat[np.abs(guess).argmax()])
        return Known(value, guess, v.host(name) is not None)

    def key(self) -> Hashable | None:
        """The value as part of a cache's key, or None if it is not known to be a constant."""
        if not self.exact or self.value.requires_grad or transforming() or torch.jit.is_tracing():
            return None
        return self.guess.shape, self.guess.tobytes()

    def _combine(self, other: "Known | float", operation: Callable[[Any, Any], Any]) -> "Known":
        if not isinstance(other, Known):
            return Known(operation(self.value, other), np.asarray(operation(self.guess, other)), self.exact)
        guess = np.asarray(operation(self.guess, other.guess))
        return Known(operation(self.value, other.value), guess, self.exact and other.exact)

    def __add__(self, other: "Known | float") -> "Known":
        return self._combine(other, operator.add)

    def __sub__(self, other: "Known | float") -> "Known":
        return self._combine(other, operator.sub)

    def __mul__(self, other: "Known | float") -> "Known":
        return self._combine(other, operator.mul)

    def __truediv__(self, other: "Known | float") -> "Known":
        return self._combine(other, operator.truediv)

    def __getitem__(self, index: Any) -> "Known":
        return Known(self.value[index], np.asarray(self.guess[index]), self.exact)


def largest(values: Any) -> float:
    """The largest magnitude in a guess. One that was never readable is NaN and counts as zero."""
    return float(np.nan_to_num(np.abs(values)).max())
