"""A chain of layers."""

import inspect
import itertools
import math
from collections.abc import Iterable
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from ..core.component import Layer
from ..core.declarations import is_component, listed
from ..core.grid import Grid
from ..core.values import Values


def _grids(layer: nn.Module) -> tuple[Any, Any]:
    grid = getattr(layer, "grid", None)
    return grid, getattr(layer, "output_grid", grid)


def _agree(a: Grid, b: Grid) -> bool:
    return a.shape == b.shape and all(
        math.isclose(a.spacing[i], b.spacing[i], rel_tol=1e-9)
        and abs(a.offset[i] - b.offset[i]) <= 1e-6 * a.spacing[i]
        for i in (0, 1)
    )


def _as_layers(layers: Iterable[Any]) -> nn.ModuleList:
    flat: list[nn.Module] = []
    for layer in layers:
        if not isinstance(layer, nn.Module):
            raise TypeError(f"OpticalSystem takes layers, as in OpticalSystem(lens, space), got {layer!r}.")
        flat.extend(layer.layers if isinstance(layer, OpticalSystem) else [layer])
    if not flat:
        raise ValueError("OpticalSystem needs at least one layer.")
    return nn.ModuleList(flat)


def _declares(layer: nn.Module) -> bool:
    return is_component(layer) and "wavelength" in cast(Layer, layer).declared.quantities


def _is_opaque(path: str, layer: nn.Module) -> bool:
    return path.count(".") > 1 and not is_component(layer) and not all(_grids(layer))


def _takes_wavelength(path: str, layer: nn.Module) -> bool:
    """Whether a call's wavelength goes to this layer. One that has a wavelength but takes none is refused."""
    arguments = inspect.signature(layer.forward).parameters
    if "wavelength" in arguments:
        return True
    if not any(hasattr(module, "wavelength") for module in layer.modules()):
        return False
    if any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values()):
        return True
    raise TypeError(
        f"Layer {path.removeprefix('layers.')} ({type(layer).__name__}) has a wavelength, but its forward "
        "cannot take another. Give forward an argument wavelength=None, or derive it from extend.Layer."
    )


class OpticalSystem(Layer):
    """Layers applied in turn, with a check that their grids and wavelengths agree.

    The result is `Lₙ(… L₂(L₁(field)))`. The first layer may be a source, and then the system is called
    without a field. Any `nn.Module` may be a layer, and systems among the layers are unpacked.

    A call's `wavelength=`, in metres, goes to every layer that takes one, also inside an `nn.Sequential`. Any
    other override goes to the one layer that has that parameter, or to a layer by its position:
    `system(field, **{"2.distance": 0.1})`.

    >>> from torchoptics.propagation import FreeSpace
    >>> near, far = Grid(32, 1e-5), Grid(16, 1e-3)
    >>> system = OpticalSystem(FreeSpace(near, 500e-9, 1e-3), FreeSpace(near, 500e-9, 1.0, output_grid=far))
    >>> system.output_grid.shape
    (16, 16)
    """

    layers: nn.ModuleList

    def __init__(self, *layers: nn.Module) -> None:
        super().__init__()
        self.declare_part("layers", layers, _as_layers)
        self.resolve()

    @property
    def grid(self) -> Grid | None:
        """The sampling of the input."""
        return next((grid for _, layer in listed(self.layers, "") if (grid := _grids(layer)[0])), None)

    @property
    def output_grid(self) -> Grid | None:
        """The sampling of the output."""
        grids = [grid for _, layer in listed(self.layers, "") if (grid := _grids(layer)[1])]
        return grids[-1] if grids else None

    def forward(
        self, field: Tensor | None = None, *, generator: torch.Generator | None = None, **overrides: Any
    ) -> Tensor:
        """Send a field, or the light of the first layer, through the layers. Random ones use `generator`."""
        steps = self._steps(overrides, generator)
        if not any(given for _, given in steps):  # Then an `nn.Sequential` is called whole, with its hooks.
            steps = [(layer, {}) for layer in self.layers]
        (first, given), *rest = steps
        result = first(**given) if field is None else first(field, **given)
        for layer, given in rest:
            result = layer(result, **given)
        return result

    def adjoint(self, field: Tensor, **overrides: Any) -> Tensor:
        """Apply the layers' adjoints, last first."""
        for layer, given in reversed(self._steps(overrides, None)):
            if not hasattr(layer, "adjoint"):
                raise TypeError(f"This system has no adjoint, as {type(layer).__name__} has none.")
            field = layer.adjoint(field, **given)
        return field

    def _steps(
        self, overrides: dict[str, Any], generator: torch.Generator | None
    ) -> list[tuple[Any, dict[str, Any]]]:
        """Each layer, with the overrides that are meant for it."""
        if "layers" in overrides:
            raise TypeError("A call cannot replace the layers. Build another OpticalSystem.")
        members, shared = dict(listed(self.layers, "layers")), {}
        if "wavelength" in overrides:
            coloured = [path for path, layer in members.items() if _takes_wavelength(path, layer)]
            shared = {path: {"wavelength": overrides["wavelength"]} for path in coloured}
            declared = {
                f"{path}.wavelength": overrides["wavelength"] for path in coloured if _declares(members[path])
            }
            overrides = declared | {
                name: x for name, x in overrides.items() if name != "wavelength" or not shared
            }
        v, steps = self.resolve(overrides), []
        for path, layer in members.items():
            given = shared.get(path, {}) | (v.part(path).overrides if path in v else {})
            if generator is not None and "generator" in inspect.signature(layer.forward).parameters:
                given["generator"] = generator
            steps.append((layer, given))
        return steps

    def check(self, v: Values) -> None:
        # A plain module inside an `nn.Sequential` may resample the light or change its colour.
        members = listed(self.layers, "layers")
        for plain, run in itertools.groupby(members, lambda item: _is_opaque(*item)):
            if not plain:
                self._check_run(v, dict(run))

    def _check_run(self, v: Values, members: dict[str, Any]) -> None:
        def name(path: str) -> str:
            return f"layer {path.removeprefix('layers.')} ({type(members[path]).__name__})"

        sampled = [(i, *grids) for i, layer in members.items() if all(grids := _grids(layer))]
        for (i, _, given), (j, wanted, _) in itertools.pairwise(sampled):
            if not _agree(given, wanted):
                raise ValueError(
                    f"The grids disagree: {name(i)} gives {given}, but {name(j)} takes {wanted}. Build it on "
                    "the output_grid of the layer before, or put a FreeSpace between them."
                )
        coloured = [
            (i, wavelength)
            for i, layer in members.items()
            if _declares(layer) and (wavelength := v.part(i).host("wavelength")) is not None
        ]
        for (i, one), (j, other) in itertools.pairwise(coloured):
            one, other = one.squeeze(), other.squeeze()  # Layers after `polarize` have one more dimension.
            if one.shape != other.shape or not np.allclose(one, other, rtol=1e-6, atol=0):
                raise ValueError(
                    f"The wavelengths disagree: {name(i)} has wavelength={one.tolist()}, but {name(j)} has "
                    f"{other.tolist()}. Give all layers the same value, or the same learnable."
                )
