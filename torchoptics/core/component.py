"""Modules that hold physical parameters."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch._subclasses.fake_tensor import is_fake

from ..limits import SamplingWarning, warn
from . import modes
from .cache import map_tensors
from .declarations import Declarations, parts_of
from .learnable import Learnable
from .precise import PreciseModule
from .quantity import Quantity
from .readings import Readings
from .values import Values

T = TypeVar("T")


def takes_values(method: Callable[..., Any]) -> bool:
    """Whether a method is one by which parts talk during a call: its first argument is the values `v`."""
    return [name for name in inspect.signature(method).parameters if name != "self"][:1] == ["v"]


def _graphed(method: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Run a layer's `method` in full precision, and inside a compiled graph where it can."""
    name = f"{method.__qualname__} {len(modes.METHODS)}"
    modes.METHODS[name] = method

    def wrapper(layer: Any, /, *args: Any, **kwargs: Any) -> Tensor:
        if torch.compiler.is_dynamo_compiling():
            from . import compiling

            if compiling.fits_in_graph(layer, (args, kwargs)):
                return compiling.call(layer, name, args, kwargs)
        return modes.outside_graphs(method, (layer, *args), kwargs)

    # The compiler keeps its graphs, and counts them against a limit, by code object.
    wrapper.__code__ = wrapper.__code__.replace(co_name=method.__qualname__)
    return functools.wraps(method)(wrapper)


class Component(PreciseModule):
    """A set of physical parameters and parts, such as a pupil or an illumination.

    Declare each parameter in `__init__`. It may then be a number, a list, a tensor or `learnable(...)`, and
    each call may override it. Numbers and lists are settings, and the others are also in `state_dict`.

    Public methods run without autocast or TF32. A method whose first argument is `v` takes the `Values` of a
    call that is under way, and is how the layer that holds this component talks to it.

    Attributes:
        traceable: Whether `forward`, `adjoint` and `psf` run on simulated tensors, and so can join a graph
            of `torch.compile`. Set it on a class of your own once that passes `check_contract`.
        own_batch: Whether the component matches its parameters to its input itself. They then add no leading
            dimensions to the layer that holds it.

    >>> from torchoptics.extend import LENGTH
    >>> class Iris(Component):
    ...     def __init__(self, radius):
    ...         super().__init__()
    ...         self.declare("radius", radius, LENGTH)
    >>> float(Iris(0.002).resolve({"radius": 0.001})["radius"])
    0.001
    """

    declared: Declarations
    traceable = False
    own_batch = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "traceable" not in vars(cls):
            cls.traceable = cls.__module__.startswith("torchoptics.")
        for name, member in list(vars(cls).items()):
            public = (
                inspect.isfunction(member)
                and not name.startswith("_")
                and name not in ("extra_repr", "translate")
            )
            if public and not takes_values(member):
                one_tensor = member.__annotations__.get("return", Tensor) in (Tensor, "Tensor")
                graphed = one_tensor and name in ("forward", "adjoint", "psf")
                setattr(cls, name, _graphed(member) if graphed else modes.eager(member))

    def __init__(self) -> None:
        super().__init__()
        vars(self)["declared"] = Declarations()
        self.declared.revise(self)

    def declare(self, name: str, value: Any, quantity: Quantity) -> None:
        """Add a physical parameter, whose unit and range are those of `quantity`."""
        self.declared.quantities[name] = quantity
        setattr(self, name, value)

    def declare_part(self, name: str, value: Any, make: Callable[[Any], nn.Module | None]) -> None:
        """Add a part, or a ModuleList of parts. Calls may replace it, or override its parameters.

        `make`, such as a `PartOf`, checks what the user gave and returns the part. It must be picklable.
        """
        self.declared.slots[name] = make
        setattr(self, name, value)

    def check(self, v: Values) -> None:
        """Refuse impossible combinations of values. Every `resolve` runs it; read values with `v.host`."""

    def translate(self, overrides: Mapping[str, Any]) -> Mapping[str, Any]:
        """The overrides of a call under their declared names, for a component that has short forms."""
        return overrides

    def resolve(self, overrides: Mapping[str, Any] | None = None, like: Tensor | None = None) -> Values:
        """The checked values for one call. A bare call at the end of `__init__` runs `check` at once.

        Device and precision follow `like`. Without it they follow `.to()`, except that a tensor parameter
        on an accelerator takes the work there, and one in float64 makes the result float64.
        """
        overrides, anchor = overrides or {}, self.declared.anchor
        if like is not None:
            device, wide = like.device, like.dtype in (torch.float64, torch.complex128)
        else:
            tensors = [anchor, *_given_tensors(self), *_tensors_in(overrides)]
            device = next((t.device for t in tensors if not t.is_cpu), anchor.device)
            wide = any(t.dtype in (torch.float64, torch.complex128) for t in tensors)
        if (earlier := self.declared.readings.arrived()) is not None:
            earlier.check_late()
        v = Values(self, overrides, device, torch.float64 if wide else torch.float32)
        v.send_unread()
        return v

    def cached(
        self, tag: Hashable, v: Values, build: Callable[[], T], uses: Sequence[str] | None = None
    ) -> T:
        """The result of `build`, kept while the values (those named in `uses`, or all) stay the same.

        `tag` names the kernel and holds whatever else it depends on. Nothing is kept while a gradient must
        flow. Never alter the result in place, and clone it before handing it to the user.

        A result of tensors and tuples, made from `v` alone, is built on the host and then moved, so that a
        device needs no double precision for it.
        """
        if torch.jit.is_tracing() or (modes.faking() and torch.compiler.is_compiling()):
            constant: tuple[T, ...] = ()  # A kernel of fixed values is a constant of the graph.
            with modes.untraced(), v.placed(v.device), contextlib.suppress(RuntimeError, TypeError):
                constant = () if v.key(uses) is None else (self.cached(tag, v, lambda: _real(build()), uses),)
            if not constant:
                return build()
            return map_tensors(torch.ops.aten.lift_fresh_copy, constant[0]) if modes.faking() else constant[0]
        if (key := v.key(uses)) is None:
            return build()
        key = tag, key, v.device, v.dtype, torch.is_inference_mode_enabled()
        # Values that a call brings may differ in the next, so a device that can is left to build from those.
        by_host = v.device.type == "mps" or (v.device.type != "cpu" and not v.overrides)
        cache = self.declared.cache
        return (cache.get(key) or cache.put(key, _built_on_host(v, build) if by_host else build()))[0]

    def warn(self, topic: str, message: str, category: type[Warning] = SamplingWarning) -> None:
        """Issue a warning, once for this object and topic. Name the value at fault and one that would do."""
        if topic not in self.declared.warned:
            warn(f"{type(self).__name__}: {message}", category)
            self.declared.warned.add(topic)

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("_") or name == "training":
            super().__setattr__(name, value)
            return
        declared = self.declared
        declared.revise(self)
        if name in declared.quantities:
            value = declared.quantities[name].accept(name, value)
            declared.remember(name, value, check=True)
        elif name in declared.slots:
            value = declared.slots[name](value)
        else:
            super().__setattr__(name, value)
            return
        for store in (self.__dict__, self._parameters, self._buffers, self._modules):
            store.pop(name, None)
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(name, value)
        else:
            super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "declared" not in state:  # Release 0.1 pickled the book-keeping as separate attributes.
            kept = {
                name: state.pop(f"_{name}") for name in ("quantities", "slots", "nominal", "warned", "anchor")
            }
            state = {k: x for k, x in state.items() if k not in ("_mirrored", "_cache", "_revision")}
            state["declared"] = Declarations(**kept)
        state["declared"] = replace(state["declared"], revision="")
        super().__setstate__(state)
        self.declared.revise(self)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        declared = self.declared
        for name in declared.quantities:
            declared.remember(name, getattr(self, name))
        declared.cache.clear()
        declared.readings = Readings()
        declared.anchor = fn(declared.anchor)
        return super()._apply(fn, recurse)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        for name in self.declared.quantities:
            held = getattr(self, name)
            if isinstance(held, Learnable):  # Children load after their parent, too late to be read here.
                held._load_from_state_dict(state_dict, f"{prefix}{name}.", {}, False, [], [], [])
            self.declared.remember(name, held)

    def extra_repr(self) -> str:
        shown = {k: x for k, x in vars(self).items() if k[0] != "_" and k not in ("training", "declared")}
        shown |= {
            k: x for k, x in (self._parameters | self._buffers).items() if k in self.declared.quantities
        }
        return ", ".join(
            f"{name}=<{'×'.join(map(str, x.shape)) or 1} values>"
            if isinstance(x, Tensor | np.ndarray)
            else f"{name}={x!r}"
            for name, x in shown.items()
            if x is not None
        )


def _built_on_host(v: Values, build: Callable[[], T]) -> T:
    with contextlib.suppress(RuntimeError, TypeError):  # `build` uses or hides tensors of its own.
        with v.placed(torch.device("cpu")):
            kernel = build()
        return map_tensors(lambda tensor: tensor.to(v.device, non_blocking=True), kernel)
    return build()


def _real(kernel: T) -> T:
    """Refuse to keep a kernel that was made from the simulated tensors of a trace."""

    def check(tensor: Tensor) -> Tensor:
        if is_fake(tensor):
            raise TypeError("The kernel holds a simulated tensor.")
        return tensor

    return map_tensors(check, kernel)


def _given_tensors(component: Component) -> Iterator[Tensor]:
    own = (getattr(component, name) for name in component.declared.quantities)
    yield from (held for held in own if isinstance(held, Tensor))
    for _, part in parts_of(component):
        yield from _given_tensors(part)


def _tensors_in(mapping: Mapping[Any, Any]) -> Iterator[Tensor]:
    for value in mapping.values():
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, Mapping):
            yield from _tensors_in(value)


class Layer(Component):
    """A component that is called on tensors, or that produces them, under the layer contract.

    >>> from torchoptics.extend import FRACTION
    >>> class Filter(Layer):
    ...     def __init__(self, share):
    ...         super().__init__()
    ...         self.declare("share", share, FRACTION)
    ...
    ...     def forward(self, image, **overrides):
    ...         v = self.resolve(overrides, image)
    ...         return image * v.plane("share").to(v.dtype)
    >>> Filter(0.5)(torch.ones(1, 1), share=[0.25, 1.0]).tolist()
    [[[0.25]], [[1.0]]]
    """


class PartOf:
    """A `make` function for `declare_part` that admits instances of one class.

    >>> PartOf("activation", nn.ReLU, default=nn.ReLU)(None)
    ReLU()
    """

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
