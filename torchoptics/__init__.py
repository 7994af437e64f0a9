"""Differentiable optics as PyTorch layers."""

from . import units
from .core.grid import Grid
from .core.learnable import learnable
from .core.limits import SamplingWarning, set_array_limit

__all__ = ["Grid", "SamplingWarning", "learnable", "set_array_limit", "units"]
