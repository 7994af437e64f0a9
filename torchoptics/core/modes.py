"""Torch's execution modes: tracing, transforms and autocast. All use of torch's private API is here."""

import functools
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

P = ParamSpec("P")
R = TypeVar("R")


def faking() -> bool:
    """Whether tensors are being simulated without data."""
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None


def transforming() -> bool:
    """Whether derivatives may flow through tensors that do not show `requires_grad`."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def read(tensor: Tensor, *, wait: bool = False) -> np.ndarray | None:
    """A tensor's values, or None if it has none or (unless `wait`) they would have to leave a device."""
    if tensor.is_meta or faking() or not (tensor.is_cpu or wait):
        return None
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        if torch._C._functorch.is_batchedtensor(tensor):
            return None
        tensor = torch._C._functorch.get_unwrapped(tensor)
    if isinstance(tensor, torch._subclasses.FakeTensor):
        return None
    with torch._C._DisableFuncTorch():
        return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)


def _without_autocast(function: Callable[..., R], args: tuple[Any, ...], kwargs: dict[str, Any]) -> R:
    for device in ("cpu", "cuda"):
        if torch.is_autocast_enabled(device):
            with torch.autocast(device, enabled=False):
                return _without_autocast(function, args, kwargs)
    return function(*args, **kwargs)


_uncompiled: Callable[..., Any] | None = None


def eager(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` outside autocast and between the graphs of `torch.compile`.

    Half precision ruins phases, and the compiler generates no code for complex tensors.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        global _uncompiled
        if _uncompiled is None:
            if "torch._dynamo" not in sys.modules:  # Nothing is compiled, so spare the slow import.
                return _without_autocast(function, args, kwargs)
            _uncompiled = torch.compiler.disable(_without_autocast)
        return _uncompiled(function, args, kwargs)

    return wrapper
