"""A module whose tensors keep their precision."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn


class PreciseModule(nn.Module):
    """A module that `.float()`, `.half()` and `.to(dtype)` may widen but never round.

    One metre in float32 is uncertain by a tenth of a wavelength.
    """

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def convert(tensor: Tensor) -> Tensor:
            if tensor.is_complex():  # A real target type would drop the imaginary part.
                return torch.complex(convert(tensor.real), convert(tensor.imag))
            result = fn(tensor)
            if result.dtype in (tensor.dtype, torch.float64):
                return result
            return tensor.to(result.device)

        return super()._apply(convert, recurse)
