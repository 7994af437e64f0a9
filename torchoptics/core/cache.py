"""The kernel cache."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor

MAX_ENTRIES = 8
MAX_BYTES = 2**28
_PLAIN = int, float, complex, str, bytes, slice, range, type(None), np.ndarray, np.generic, torch.dtype


def map_tensors(function: Callable[[Tensor], Tensor], kernel: Any) -> Any:
    """A kernel with `function` applied to its tensors. Raises TypeError where it may hide some."""
    if isinstance(kernel, Tensor):
        return function(kernel)
    if isinstance(kernel, tuple | list) and not isinstance(kernel, torch.Size):
        items = [map_tensors(function, item) for item in kernel]
        return type(kernel)(*items) if hasattr(kernel, "_fields") else type(kernel)(items)
    if isinstance(kernel, (*_PLAIN, torch.Size)) or type(kernel).__name__ == "Grid":
        return kernel
    raise TypeError(f"A {type(kernel).__name__} is not a tensor, a number or a tuple of them.")


def _size(item: Any) -> int:
    if isinstance(item, Tensor):
        return item.numel() * item.element_size()
    if isinstance(item, tuple | list):
        return sum(map(_size, item))
    return len(item) if isinstance(item, bytes) else 0


class KernelCache:
    """A layer's most recent kernels: the newest, and as many others as `MAX_ENTRIES` and `MAX_BYTES` allow.

    Copies and pickles start empty.
    """

    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()

    def __len__(self) -> int:
        return len(self._entries)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return KernelCache, ()

    def get(self, key: Hashable) -> tuple[Any, int] | None:
        """The kernel for `key` and its bytes, or None."""
        if (entry := self._entries.pop(key, None)) is not None:
            self._entries[key] = entry
        return entry

    def put(self, key: Hashable, kernel: Any) -> tuple[Any, int]:
        """Keep a kernel, which is a tensor or tuples of them, and return what `get` will."""
        self._entries[key] = entry = kernel, _size(kernel) + _size(key)
        while len(self) > MAX_ENTRIES or sum(n for _, n in list(self._entries.values())[:-1]) > MAX_BYTES:
            self._entries.popitem(last=False)
        return entry

    def clear(self) -> None:
        self._entries.clear()
