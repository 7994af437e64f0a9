"""Trying the promises on a layer that a user has built."""

import contextlib
import copy
import inspect
import traceback
import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...limits import SamplingWarning
from ..component import Component, Layer
from .case import Case, seeded
from .promises import PROMISES


def check_contract(
    layer: Layer,
    example: Tensor | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    aliased: Mapping[str, Any] | None = None,
    dims: int = 2,
    skip: Collection[int] = (),
) -> list[str]:
    """Hold a layer to the contract that the built-in ones keep. Use a small grid, such as 12 × 15.

    The layer is copied, and stays as it is. It counts as linear if it has an `adjoint`, and as random if its
    `sample` gives a draw. To check an illumination or another part, give an instrument that holds it.

    Args:
        layer: The layer, with ordinary values.
        example: An input, or None for a layer that takes none.
        parameters: The values to try, by name. By default they are those of the layer and of the parts that
            you wrote, each moved a little if it is zero or at the end of its range.
        aliased: Values that must give a `SamplingWarning`, if the layer can alias.
        dims: The dimensions of one input: 2 for an image and 3 for a volume.
        skip: The numbers of promises to leave out.

    Returns:
        The names of the checks that passed.

    Raises:
        AssertionError: With one line for each check that failed.
    """
    if not isinstance(layer, Layer):
        raise TypeError(
            f"check_contract takes an instance of extend.Layer, got {type(layer).__name__}. To check a part, "
            "such as an illumination, give an instrument that holds it."
        )
    with warnings.catch_warnings(action="ignore", category=SamplingWarning):
        case = _case(layer, example, parameters, dims)
    case.aliased = None if aliased is None else dict(aliased)
    passed, failed = [], []
    for number, check, applies in PROMISES:
        if number not in skip and applies(case):
            name = f"{number}. {check.__name__.replace('_', ' ')}"
            try:
                with warnings.catch_warnings(action="ignore", category=SamplingWarning):
                    check(case)
                passed.append(name)
            except Exception as error:
                reason = str(error) or f"it fails at `{traceback.extract_tb(error.__traceback__)[-1].line}`"
                failed.append(f"{name}: {' '.join(reason.split())[:300]}")
    if failed:
        raise AssertionError("\n".join([f"{case.name} breaks the layer contract.", *failed]))
    return passed


def _case(layer: Layer, example: Tensor | None, parameters: Mapping[str, Any] | None, dims: int) -> Case:
    values = dict(_ordinary_values(layer) if parameters is None else parameters)
    layer = _changed(layer, values)
    # An instrument's adjoint leaves out its detector.
    linear = hasattr(layer, "adjoint") and example is not None and getattr(layer, "detector", None) is None
    case = Case(
        type(layer).__name__,
        lambda **changes: _changed(layer, changes),
        values,
        None if example is None else lambda: _batch(example, dims),
        linear=linear,
        has_state=bool(layer.state_dict()),
    )
    if hasattr(layer, "sample") and "draw" in inspect.signature(layer.forward).parameters:
        case.sample = lambda layer, *x, generator: layer.sample(*x, generator=generator)
    with contextlib.suppress(Exception):  # The promises report a layer that cannot run.
        if case.draw().get("draw") is None:
            case.sample = None
        # A built-in layer may have parameters that these options leave idle.
        base = next(kind for kind in type(layer).__mro__ if _is_built_in(kind))
        for name in set(inspect.signature(base).parameters) & set(values if parameters is None else ()):
            if torch.equal(case.run(case.build()), case.run(case.build(**{name: case.nudged(name)}))):
                del values[name]
    try:
        if linear:
            case.build().adjoint(case.run(case.build()), **case.draw())
    except Exception as error:  # So an instrument says that its options make it nonlinear.
        case.linear = "no adjoint" not in str(error)
    own = set(values) & set(layer.declared.quantities)
    case.impossible = {name: np.full_like(values[name], np.nan, float).tolist() for name in sorted(own)}
    return case


def _is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("torchoptics.")


def _ordinary_values(layer: Layer) -> Iterator[tuple[str, Any]]:
    for path, part in layer.named_modules():
        if isinstance(part, Component) and not (path and _is_built_in(type(part))):
            yield from ((f"{path}.{name}".lstrip("."), value) for name, value in _own_values(part))


def _own_values(part: Component) -> Iterator[tuple[str, Any]]:
    v = part.resolve()
    for name, quantity in part.declared.quantities.items():
        if name in v and np.isfinite(value := v.nominal(name)).all():
            margin = 0.01 * (float(abs(value).max()) or quantity.typical)
            value = value if value.any() else value + margin
            yield name, np.clip(value, quantity.at_least + margin, quantity.at_most - margin).tolist()


def _changed(layer: Layer, changes: dict[str, Any]) -> Layer:
    layer = copy.deepcopy(layer).cpu()
    for path, value in changes.items():
        part, _, name = path.rpartition(".")
        setattr(layer.get_submodule(part), name, value)
    layer.declared.warned.clear()
    return layer


def _batch(example: Tensor, dims: int) -> Tensor:
    """Two samples of three channels, all different, in double precision."""
    first = example.detach().cpu().reshape(-1, *example.shape[-dims:])[0]
    return first * (0.5 + torch.rand(2, 3, *first.shape, dtype=torch.float64, generator=seeded()))
