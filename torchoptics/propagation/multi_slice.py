"""Propagation through a thick sample."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..core.component import Layer
from ..core.grid import Grid, as_grid, padded_shape
from ..core.inputs import as_field
from ..core.quantity import INDEX, LENGTH, WAVELENGTH, Quantity, Value, choice
from ..core.values import Values
from ..functional.carrier import with_carrier
from ..functional.filter import Filter, LinearMap
from ..functional.numeric import phasor
from ..functional.padding import Boundary, crop, pad
from ..limits import check_array
from .first_field import check_beam, look_once
from .sliced_index import SlicedIndex, as_index

THICKNESS = replace(LENGTH, typical=1e-6)
_DIRECTION = Quantity(axes=1, length=2, at_least=-4, at_most=4, typical=0.01, hint="It is n sin θ.")
_INDEX = replace(INDEX, axes=3, optional=True, hint="It is the index itself, such as 1.36 for a cell.")
_EXTINCTION = Quantity(axes=3, optional=True, typical=1e-3)
_OPTICS = "wavelength", "thickness", "medium_index", "direction"
_ABSORPTION = 12.0  # A steep wave keeps exp(−12 · 3/8) of its amplitude on its way through the padding.


class MultiSlice(Layer):
    """Multiple forward scattering in a complex refractive index `n`, such as that of a cell.

    Each slice of thickness `Δz` is a screen `exp(2πi (n − n₀) Δz / (λ cos θ))` in its middle, and the medium
    between the screens is crossed by plane waves. A positive imaginary part of `n` absorbs. The model is
    scalar and reflects no light. To image such a sample, give a microscope the illumination `ThickSample`.

    Args:
        grid: The sampling of the field and of each slice.
        wavelength: `λ`, in vacuum, in metres.
        thickness: Of the whole volume, in metres. Its slices are equally thick.
        index: `n` (..., D, H, W), real or complex, in the order in which the light meets the slices. A call
            may bring it instead, as in `layer(field, index=volume)`.
        extinction: The imaginary part of `n`, where it is given apart, as it must be for a `learnable`.
        medium_index: `n₀`, the index around the sample.
        direction: `n₀ sin θ` of the incoming light along (y, x). The fields that go in and come out leave out
            this tilt, so the grid need not resolve it. Shape (L, 2) gives L fields.
        boundary: What lies beside the volume: the medium ("zero"), its mirror images ("reflect"), its outer
            samples ("edge") or its repeats ("periodic"). The incoming field continues its outer samples.
        padding: The factor by which each side is extended. Scattered light is absorbed there.
        checkpoint: Whether to keep only the field at each slice for the backward pass, and redo the rest.

    >>> layer = MultiSlice(Grid(8, 200e-9), 500e-9, thickness=2e-6, medium_index=1.33, boundary="periodic")
    >>> dye = torch.full((4, 8, 8), 1.33 + 0.01j)
    >>> round(float(layer(torch.ones(8, 8), index=dye).abs().square().mean()), 3)  # exp(−4π · 0.01 · 2 / 0.5)
    0.605
    """

    def __init__(
        self,
        grid: Grid,
        wavelength: Value,
        thickness: Value,
        index: Value | None = None,
        *,
        extinction: Value | None = None,
        medium_index: Value = 1.0,
        direction: Value = (0.0, 0.0),
        boundary: Boundary = "zero",
        padding: float = 1.5,
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        self.grid, self.boundary, self.padding = as_grid(grid), boundary, padding
        self.checkpoint = choice("checkpoint", checkpoint, (True, False))
        self.declare("wavelength", wavelength, WAVELENGTH)
        self.declare("thickness", thickness, THICKNESS)
        self.declare("medium_index", medium_index, INDEX)
        self.declare("direction", direction, _DIRECTION)
        if isinstance(index, nn.Parameter) and index.is_complex():
            raise TypeError("Train a complex index as two real Parameters, index and extinction.")
        parts = _real_parts({"index": index, "extinction": extinction})
        self.declare("index", parts["index"], _INDEX)
        self.declare("extinction", parts["extinction"], _EXTINCTION)
        padded_shape(grid.shape, boundary, padding)

    @property
    def output_grid(self) -> Grid:
        """The sampling of the result, which is `grid`."""
        return self.grid

    def forward(self, field: Tensor, **overrides: Any) -> Tensor:
        """The field (..., H, W) behind the volume, from the field in front of it."""
        field = as_field(field, self.grid.shape)
        v, sample = self._sample(field, overrides)
        if self.boundary != "periodic":
            look_once(self, field, lambda seen: check_beam(self, seen))
        padded = sample.cross(pad(field, sample.size, "edge"), self._gaps(v, sample), False, self.checkpoint)
        return self._carried(v, sample, crop(padded, self.grid.shape), 1)

    def adjoint(self, field: Tensor, **overrides: Any) -> Tensor:
        """Apply the adjoint of `forward`, which is linear in the field."""
        field = as_field(field, self.grid.shape)
        v, sample = self._sample(field, overrides)
        padded = sample.cross(pad(field, sample.size, "zero"), self._gaps(v, sample), True, self.checkpoint)
        return self._carried(v, sample, crop(padded, self.grid.shape, "edge"), -1)

    def _sample(self, field: Tensor, overrides: dict[str, Any]) -> tuple[Values, SlicedIndex]:
        v = self.resolve(_real_parts(overrides), field)
        if "index" not in v:
            raise ValueError("There is no sample. Give its refractive index (..., D, H, W) as index=.")
        index = v.rounded("index")
        index = as_index(
            index + 1j * v.rounded("extinction") if "extinction" in v else index, self.grid.shape
        )
        size = padded_shape(self.grid.shape, self.boundary, self.padding)
        batch = v.batch_shape(field.shape[:-2])
        check_array("The field", (*batch, *size), "Use a smaller grid, batch or padding")
        contrast = index - v.rounded("medium_index")[..., None, None, None]
        sample = SlicedIndex(contrast, self.grid.spacing, size, self.boundary, *_planes(v))
        for topic, message in sample.faults() if self.declared.warned <= {"looked"} else ():
            self.warn(topic, message)
        return v, sample

    def _gaps(self, v: Values, sample: SlicedIndex) -> list[LinearMap]:
        slices = sample.contrast.shape[-3]

        def build() -> tuple[LinearMap, ...]:
            own = SlicedIndex(*sample[:4], *_planes(v))
            if sample.size == self.grid.shape:
                return own.gap(0.5), own.gap(1)
            return tuple(_Absorbing(own.gap(share), self._loss(own, share).to(v.dtype)) for share in (0.5, 1))

        half, whole = self.cached(slices, v, build, _OPTICS)
        return [half, *[whole] * (slices - 1), half]

    def _loss(self, sample: SlicedIndex, share: float) -> Tensor:
        """The share of the scattered field that each padded sample loses over a `share` of a slice."""
        exponent: Any = 0
        for axis, (n, size) in enumerate(zip(self.grid.shape, sample.size, strict=True)):
            if size > n:
                place = torch.arange(size, dtype=torch.float64, device=sample.thickness.device)
                bump = torch.sin(math.pi * (place - n + 0.5).clamp(min=0) / (size - n)) ** 4
                step = self.grid.spacing[axis]
                # About the steepest slope of the light that matters: 2 on a fine grid, less on a coarse one.
                sine = torch.hypot(sample.wavelength / (2 * step), sample.sines[axis]) / sample.medium_index
                slope = 2 * torch.tanh(sine)
                exponent = exponent + bump.unsqueeze(1 - axis) * slope / ((size - n) * step)
        return -torch.expm1(-_ABSORPTION * exponent * sample.thickness * (share / sample.contrast.shape[-3]))

    def _carried(self, v: Values, sample: SlicedIndex, field: Tensor, sense: int) -> Tensor:
        cycles = sense * sample.thickness * sample.medium_index * sample.cosine / sample.wavelength
        return with_carrier(field * phasor(cycles.detach(), v.dtype), cycles)


def _real_parts(values: dict[str, Any]) -> dict[str, Any]:
    """Parameters are real, so a complex index is held as two."""
    index: Any = values.get("index")
    if not (
        index.is_complex()
        if isinstance(index, Tensor)
        else isinstance(index, np.ndarray) and np.iscomplexobj(index)
    ):
        return values
    if values.get("extinction") is not None:
        raise ValueError("A complex index already holds the extinction. Give one or the other.")
    return values | {"index": index.real, "extinction": index.imag}


def _planes(v: Values) -> tuple[Tensor, Tensor, Tensor, tuple[Tensor, Tensor]]:
    sine_y, sine_x = v["direction"][..., None, None].unbind(-3)
    return v.plane("thickness"), v.plane("wavelength"), v.plane("medium_index"), (sine_y, sine_x)


class _Absorbing(NamedTuple):
    """A gap, after which the padding forgets all but its mean. So a plane wave passes, and nothing wraps."""

    gap: Filter
    loss: Tensor

    def __call__(self, field: Tensor) -> Tensor:
        return self._damped(self.gap(field))

    def adjoint(self, field: Tensor) -> Tensor:
        return self.gap.adjoint(self._damped(field))

    def _damped(self, field: Tensor) -> Tensor:
        lost = field * self.loss
        mean = lost.sum((-2, -1), keepdim=True) / self.loss.sum((-2, -1), keepdim=True)
        return torch.addcmul(field - lost, mean, self.loss)
