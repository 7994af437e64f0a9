"""Diffraction at an aperture, photon by photon."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core import modes, random
from ..core.component import Layer, PartOf
from ..core.grid import Grid
from ..core.quantity import ANGLE, WAVELENGTH, Quantity, Value, choice, count, number
from ..core.values import Values
from ..functional import tracing
from ..limits import check_array
from ..pupils.aperture import Aperture, as_points
from .binning import Interpolation, canvas, deposit, picture
from .edge_map import Find
from .kicks import Kicks, check_values, deviates, kick_scale, passes, per_photon, photon_wavelengths
from .quick import QuickTracer
from .rotation import EXPOSURE, TIME, Pointing, Track, half_turn, track

# Photons in one step. On a CPU their arrays stay in the cache; elsewhere the steps only bound the memory.
_CPU_CHUNK, _CHUNK = 2**17, 2**22


def _chunk(batch: tuple[int, ...], device: torch.device) -> int:
    return max(1024, (_CPU_CHUNK if device.type == "cpu" else _CHUNK) // max(1, math.prod(batch)))


def _turn(y: Tensor, x: Tensor, sin: Tensor, cos: Tensor, sense: int) -> tuple[Tensor, Tensor]:
    """Rotate from +x towards +y, or with `sense=-1` back."""
    return torch.addcmul(y * cos, x, sin, value=sense), torch.addcmul(x * cos, y, sin, value=-sense)


def _heading(v: Values) -> Track:
    """The track whose angle is that of the aperture: the rotator's, less the field rotation."""
    sin, cos = v["angle"].sin(), v["angle"].cos()
    if "pointing" not in v:
        return Track((sin, 0 * sin, 0 * sin), (cos, 0 * cos, 0 * cos))
    a, b, c = (_turn(-side, up, sin, cos, 1) for side, up in zip(*track(v.part("pointing")), strict=True))
    return Track((a[0], b[0], c[0]), (a[1], b[1], c[1]))


def _finder(aperture: Values) -> Find:
    """The quickest search that finds the true edge for each photon that passes."""
    if aperture.is_exact(inside=True):
        return aperture.depth
    return functools.partial(aperture.nearest, aperture.edges())


class _Tracer:
    """Kicks photons at any aperture, on any device, with gradients."""

    def __init__(self, v: Values) -> None:
        self.heading = Track(*(tuple(c.unsqueeze(-1).to(v.dtype) for c in axis) for axis in _heading(v)))
        self.find = _finder(v.part("aperture"))

    def turn(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """The sine and cosine of the aperture's angle."""
        side, up = self.heading.at(half_turn(times))
        scale = torch.addcmul(side * side, up, up).clamp(min=1e-24).rsqrt()
        return side * scale, up * scale

    def unturn(self, positions: Tensor, sin: Tensor, cos: Tensor) -> tuple[Tensor, Tensor]:
        """The `positions` (..., N, 2) on the aperture's own axes."""
        y, x = positions.unbind(-1)
        return _turn(y, x, sin, cos, -1)

    def kick(
        self, y: Tensor, x: Tensor, length: Tensor, scale: float, draw: Tensor, sin: Tensor, cos: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The kick in y and x on the sky's axes, of spread `atan(scale · length/δ)`, and the weight."""
        depth, ny, nx = self.find(y, x)
        weight = passes(depth)
        size = torch.atan2(length * scale, depth.clamp(0, 1e9)) * weight * draw
        ny, nx = _turn(ny, nx, sin, cos, 1)
        return size * ny, size * nx, weight


def _tracer(v: Values, shape: tuple[int, ...], recording: bool) -> _Tracer | QuickTracer:
    if not (recording or tracing.traced()) and len(shape) == 1 and shape[0] and v.device.type == "cpu":
        return QuickTracer(v.part("aperture"), _finder(v.part("aperture")), _heading(v), shape[0], _CPU_CHUNK)
    return _Tracer(v)


class PhotonDiffraction(Layer):
    """Kicks each photon along the normal of the nearest edge by `tan φ ~ Normal(0, atan(1/(2kδ)))`.

    Args:
        aperture: Any opening. Its optical path, if it has one, is not used.
        wavelength: In metres, for photons that bring none of their own.
        angle: The rotator angle in radians, which turns the aperture from +x towards +y.
        pointing: Makes the aperture turn by a further `−field_rotation` at each photon's time.
        calibrated: Whether to scale `δ` by `√(π/2)`. Without that, the wings hold 1.25 times the energy
            that they have in wave optics.

    >>> from torchoptics.pupils import Strip
    >>> rays = PhotonDiffraction(Strip(1e-3), 500e-9)(torch.tensor([[4e-4, 0.0]]), draw=torch.ones(1))
    >>> round(float(rays.kick[0, 0]), 6)  # λ/(4πδ)
    0.000398
    """

    def __init__(
        self,
        aperture: Aperture,
        wavelength: Value,
        *,
        angle: Value = 0.0,
        pointing: Pointing | None = None,
        calibrated: bool = False,
    ) -> None:
        super().__init__()
        self.declare_part("aperture", aperture, PartOf("aperture", Aperture))
        self.declare("wavelength", wavelength, WAVELENGTH)
        self.declare("angle", angle, ANGLE)
        self.declare_part("pointing", pointing, PartOf("pointing", Pointing))
        self.calibrated = choice("calibrated", calibrated, (True, False))
        self.resolve().batch_shape()

    def forward(
        self,
        positions: Tensor,
        *,
        wavelengths: Tensor | None = None,
        times: Tensor | None = None,
        generator: torch.Generator | None = None,
        draw: Tensor | None = None,
        **overrides: Any,
    ) -> Kicks:
        """The `kick` (..., N, 2) and `weight` (..., N) of photons. Blocked ones have neither.

        Args:
            positions: Where they cross the aperture's plane, (..., N, 2) as (y, x) in metres, on axes that
                are fixed to the sky.
            wavelengths: Their own (..., N), in place of `wavelength`.
            times: Their arrival (..., N), in seconds from the start. Needed with a `pointing`.
            generator: The source of new random numbers.
            draw: Those from `sample`, in place of new ones.
        """
        positions, v, shape = self._prepare(positions, wavelengths, times, overrides)
        if times is None and "pointing" in v:
            raise ValueError("With a pointing, give each photon's arrival in seconds: times=(..., N).")
        wavelength = photon_wavelengths(v, wavelengths, shape[-1])
        seconds = positions.new_zeros(1) if times is None else per_photon("times", times, TIME, shape[-1], v)
        draw = deviates(draw, shape, generator, v)
        shape = np.broadcast_shapes(shape, draw.shape)
        recording, scale = _recording(v, positions, wavelength, seconds, draw), kick_scale(self.calibrated)
        tracer, step = _tracer(v, shape, recording), _chunk(shape[:-1], v.device)

        def trace(start: int, size: int) -> tuple[Tensor, Tensor, Tensor]:
            part = functools.partial(_part, start=start, size=size)
            sin, cos = tracer.turn(part(seconds))
            y, x = tracer.unturn(positions.narrow(-2, start, size), sin, cos)
            return tracer.kick(y, x, part(wavelength), scale, part(draw), sin, cos)

        if recording or tracing.traced() or shape[-1] <= step:  # A gradient keeps every array anyway.
            ky, kx, weight = trace(0, shape[-1])
            return Kicks(torch.stack([ky, kx], -1), weight.expand_as(ky).clone())
        empty = random.large_empty if isinstance(tracer, QuickTracer) else positions.new_empty
        rays = Kicks(empty((*shape, 2), dtype=v.dtype), empty(shape, dtype=v.dtype))
        for start in range(0, shape[-1], step):
            size = min(step, shape[-1] - start)
            ky, kx, weight = trace(start, size)
            pairs = torch.view_as_complex(rays.kick).narrow(-1, start, size)
            torch.complex(ky, kx, out=pairs)  # The quickest way to interleave.
            rays.weight.narrow(-1, start, size).copy_(weight)
        return rays

    def sample(
        self,
        positions: Tensor,
        *,
        wavelengths: Tensor | None = None,
        times: Tensor | None = None,
        generator: torch.Generator | None = None,
        **overrides: Any,
    ) -> Tensor:
        """One standard normal number (..., N) for each photon, for `forward(..., draw=...)`."""
        _, v, shape = self._prepare(positions, wavelengths, times, overrides)
        return deviates(None, shape, generator, v)

    def launch(self, photons: int, *, generator: torch.Generator | None = None, **overrides: Any) -> Tensor:
        """Random positions (photons, 2), even over the disc about the axis that holds the aperture."""
        v = self.resolve(overrides)
        check_array("The photons", (count("photons", photons), 2), "Use image()", v.dtype.itemsize)
        return torch.stack(self._launch(v, self._radius(v), photons, generator), -1)

    def image(
        self,
        grid: Grid,
        photons: int,
        *,
        exposure: float | None = None,
        interpolation: Interpolation = "nearest",
        generator: torch.Generator | None = None,
        **overrides: Any,
    ) -> Tensor:
        """The image (..., H, W) of a star on the axis, as the share of the passed photons in each pixel.

        It works in chunks, so without gradients the memory does not grow with the number of photons.

        Args:
            grid: The sky, in radians.
            photons: How many to `launch`. A batch of parameters shares their positions and times.
            exposure: The seconds over which they arrive evenly. Needed with a `pointing`.
            interpolation: As for `bin_photons`. Gradients need "linear".
            generator: The source of the random numbers.
        """
        v, photons = self.resolve(overrides), count("photons", photons)
        choice("interpolation", interpolation, ("nearest", "linear"))
        if exposure is None and "pointing" in v:
            raise ValueError("With a pointing, give the exposure in seconds, such as exposure=30.")
        seconds = 0.0 if exposure is None else number("exposure", exposure, EXPOSURE)
        batch, radius = v.batch_shape(), self._radius(v)
        if _recording(v):
            fix = "Trace fewer photons, use torch.no_grad()"
            check_array("The photons' gradient record", (*batch, photons, 128), fix, v.dtype.itemsize)
        total, step = canvas(grid, batch, v.device), _chunk(batch, v.device)
        tracer, scale = _tracer(v, (*batch, photons), _recording(v)), kick_scale(self.calibrated)
        wavelength, turning = photon_wavelengths(v, None, 0), "pointing" in v
        for start in range(0, photons, step):
            size = min(step, photons - start)
            y, x = self._launch(v, radius, size, generator)  # The disc is the same at any angle.
            times = (
                seconds * random.uniform([size], generator, v.device, v.dtype) if turning else y.new_zeros(1)
            )
            draw = deviates(None, (*batch, size), generator, v)
            deposit(
                total, grid, *tracer.kick(y, x, wavelength, scale, draw, *tracer.turn(times)), interpolation
            )
        passed = total.detach().sum(-1, keepdim=True)
        if (seen := modes.read(passed)) is not None and not seen.all():
            raise ValueError(f"None of photons={photons} passed the aperture. Trace more, or open it.")
        return picture(total / passed.clamp(min=0.5), grid).to(v.dtype)

    def check(self, v: Values) -> None:
        if "aperture" not in v:
            raise TypeError("aperture must be an Aperture, such as Circle(1.2) - Spider(0.02), got None.")

    def _prepare(
        self, positions: Tensor, wavelengths: Tensor | None, times: Tensor | None, overrides: dict[str, Any]
    ) -> tuple[Tensor, Values, tuple[int, ...]]:
        positions = as_points(positions, "positions")
        v = self.resolve(overrides, positions)
        own = (t.shape[:-1] for t in (wavelengths, times) if isinstance(t, Tensor))
        shape = (*v.batch_shape(np.broadcast_shapes(positions.shape[:-2], *own)), positions.shape[-2])
        fix = "Call it on fewer photons at a time (one wavelength for each is `wavelengths`), use image()"
        check_array("The kicks", (*shape, 2), fix, v.dtype.itemsize)
        check_values("positions", positions, Quantity("m"))
        return positions, v, shape

    @staticmethod
    def _radius(v: Values) -> float:
        radius = v.part("aperture").reach()
        if math.isinf(radius):
            raise ValueError("The aperture has no end, so photons cannot fill it. Bound it: Circle(r) & ...")
        return radius

    @staticmethod
    def _launch(
        v: Values, radius: float, size: int, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        area, turn = random.uniform((2, size), generator, v.device, v.dtype)
        distance, angle = radius * area.sqrt(), math.tau * turn
        return distance * angle.sin(), distance * angle.cos()


def _part(values: Tensor, start: int, size: int) -> Tensor:
    return values if values.shape[-1] == 1 else values.narrow(-1, start, size)


def _recording(v: Values, *tensors: Tensor) -> bool:
    """Whether a derivative may be asked of any parameter, or of one of the `tensors`."""
    if modes.transforming() or v.any_varies():
        return True
    return torch.is_grad_enabled() and any(t.requires_grad for t in tensors)
