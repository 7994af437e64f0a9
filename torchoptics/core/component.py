"""Modules that hold physical parameters."""

import inspect
import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from . import modes
from .cache import KernelCache
from .learnable import Learnable
from .limits import warn
from .precise import PreciseModule
from .quantity import Quantity
from .values import Values

T = TypeVar("T")


class Component(PreciseModule):
    """A set of physical parameters and parts, such as a pupil or an illumination.

    Numbers and lists are settings. Tensors, Parameters and `learnable` values are also in `state_dict`.
    Every public method of a subclass runs under `modes.eager`.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name, member in list(vars(cls).items()):
            if inspect.isfunction(member) and not name.startswith("_") and name != "extra_repr":
                setattr(cls, name, modes.eager(member))

    def __init__(self) -> None:
        super().__init__()
        self._quantities: dict[str, Quantity] = {}
        self._slots: dict[str, Callable[[Any], nn.Module | None]] = {}
        self._nominal: dict[str, np.ndarray] = {}
        self._mirrored: dict[str, tuple[Tensor, int]] = {}
        self._cache = KernelCache()
        self._warned: set[str] = set()
        self._revision = object()
        # An empty tensor that follows `.to()`, for methods that have no input to follow.
        self._anchor = torch.empty(0)

    def _declare(self, name: str, value: Any, quantity: Quantity) -> None:
        """Add a physical parameter, which calls may override."""
        self._quantities[name] = quantity
        setattr(self, name, value)

    def _declare_part(self, name: str, value: Any, make: Callable[[Any], nn.Module | None]) -> None:
        """Add a part, or a ModuleList of parts, that calls may replace.

        `make` checks what the user gave and returns the part; it must be picklable.
        """
        self._slots[name] = make
        setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("_") or name == "training":
            super().__setattr__(name, value)
            return
        self._revision = object()
        if name in self._quantities:
            value = self._quantities[name].accept(name, value)
            self._remember(name, value, check=True)
        elif name in self._slots:
            value = self._slots[name](value)
        else:
            super().__setattr__(name, value)
            return
        for store in (self.__dict__, self._parameters, self._buffers, self._modules):
            store.pop(name, None)
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(name, value)
        else:
            super().__setattr__(name, value)

    def _remember(self, name: str, held: Any, check: bool = False) -> None:
        """Keep a host copy of a parameter, for the checks that must not wait for an accelerator."""
        if isinstance(held, Learnable):
            if held.raw.is_meta or modes.faking():
                return
            held = held()
        if held is None:
            return
        array = modes.read(held, wait=True) if isinstance(held, Tensor) else np.asarray(held)
        if array is not None:
            if check:
                self._quantities[name].check(name, array)
            self._nominal[name] = array.astype(np.float64, copy=isinstance(held, Tensor))

    def _mirror(self, name: str) -> np.ndarray | None:
        """The value of a buffer on an accelerator, which is read again only when it has changed."""
        buffer = self._buffers.get(name)
        if buffer is None or buffer.is_meta or buffer.requires_grad or buffer.is_inference():
            return None
        if modes.faking() or modes.transforming():
            return None
        seen, version = self._mirrored.get(name, (None, 0))
        if seen is not buffer or version != buffer._version:
            self._remember(name, buffer)
            self._mirrored[name] = buffer, buffer._version
        return self._nominal.get(name)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for name in self._quantities:
            self._remember(name, getattr(self, name))
        self._cache.clear()
        self._mirrored.clear()
        self._anchor = fn(self._anchor)
        return super()._apply(fn, recurse)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        for name in self._quantities:
            held = getattr(self, name)
            if isinstance(held, Learnable):  # Children load after their parent, too late to be read here.
                held._load_from_state_dict(state_dict, f"{prefix}{name}.", {}, False, [], [], [])
            self._remember(name, held)

    def _parts(
        self, replaced: Mapping[str, nn.Module | None] | None = None
    ) -> Iterator[tuple[str, "Component"]]:
        for name, child in {**self._modules, **(replaced or {})}.items():
            if isinstance(child, Component):
                yield name, child
            elif isinstance(child, nn.ModuleList):
                yield from ((f"{name}.{i}", c) for i, c in enumerate(child) if isinstance(c, Component))

    def _check(self, v: Values) -> None:
        """Refuse impossible combinations of values. Runs on every `_values`; read them with `v.host`."""

    def _values(self, overrides: Mapping[str, Any] | None = None, like: Tensor | None = None) -> Values:
        """The values for one call. End `__init__` with a bare call, so that `_check` runs at once.

        Device and precision follow `like`. Without it they follow `.to()`, except that a tensor parameter
        on an accelerator takes the work there, and one in float64 makes the result float64.
        """
        overrides = overrides or {}
        if like is not None:
            device, wide = like.device, like.dtype in (torch.float64, torch.complex128)
        else:
            tensors = [self._anchor, *self._given_tensors(), *_tensors_in(overrides)]
            device = next((t.device for t in tensors if not t.is_cpu), self._anchor.device)
            wide = any(t.dtype in (torch.float64, torch.complex128) for t in tensors)
        return Values(self, overrides, device, torch.float64 if wide else torch.float32)

    def _given_tensors(self) -> Iterator[Tensor]:
        own = (getattr(self, name) for name in self._quantities)
        nested = (tensor for _, part in self._parts() for tensor in part._given_tensors())
        return (held for held in itertools.chain(own, nested) if isinstance(held, Tensor))

    def _cached(
        self, tag: Hashable, v: Values, build: Callable[[], T], uses: Sequence[str] | None = None
    ) -> T:
        """The result of `build`, kept while the values (those named in `uses`, or all) stay the same.

        `tag` names the kernel and holds whatever else it depends on. Never alter the result in place, and
        clone it before handing it to the user.
        """
        key = v.key(uses)
        if key is None:
            return build()
        return self._cache.get((tag, key, v.device, v.dtype, torch.is_inference_mode_enabled()), build)

    def _warn(self, topic: str, message: str) -> None:
        """Issue a SamplingWarning, once for this object and topic."""
        if topic not in self._warned:
            warn(f"{type(self).__name__}: {message}")
            self._warned.add(topic)

    def extra_repr(self) -> str:
        shown = {k: x for k, x in vars(self).items() if not k.startswith("_") and k != "training"}
        shown |= {k: x for k, x in (self._parameters | self._buffers).items() if k in self._quantities}
        return ", ".join(
            f"{name}=<{'×'.join(map(str, x.shape)) or 1} values>"
            if isinstance(x, Tensor | np.ndarray)
            else f"{name}={x!r}"
            for name, x in shown.items()
            if x is not None
        )


def _tensors_in(mapping: Mapping[Any, Any]) -> Iterator[Tensor]:
    for value in mapping.values():
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, Mapping):
            yield from _tensors_in(value)


class Layer(Component):
    """A component that is called on tensors, or that produces them, under the layer contract."""


class PartOf:
    """A `make` function for `_declare_part` that admits instances of one class."""

    def __init__(
        self, name: str, kind: type[nn.Module], default: Callable[[], nn.Module] | None = None
    ) -> None:
        self.name, self.kind, self.default = name, kind, default

    def __call__(self, value: Any) -> nn.Module | None:
        if value is None:
            return self.default() if self.default else None
        if not isinstance(value, self.kind):
            like = value if isinstance(value, type) and issubclass(value, self.kind) else self.default
            example = f" Build one, such as {like.__name__}(...)." if isinstance(like, type) else ""
            raise TypeError(
                f"{self.name} must be an instance of {self.kind.__name__}, got {value!r}.{example}"
            )
        return value
