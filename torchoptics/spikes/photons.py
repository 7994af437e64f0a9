"""Diffraction at an aperture, photon by photon."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core import modes, random
from ..core.component import Layer, PartOf
from ..core.grid import Grid
from ..core.limits import check_array
from ..core.quantity import ANGLE, WAVELENGTH, Quantity, Value, choice, count, number
from ..core.values import Values
from ..pupils.aperture import Aperture, as_points
from ..pupils.edges import Near
from .binning import Binning, canvas, deposit, picture
from .kicks import Rays, check_values, deviates, passes, per_photon, photon_wavelengths, spread
from .rotation import EXPOSURE, Pointing, Track, track

# Photons in one step. On a CPU their arrays stay in the cache; elsewhere the steps only bound the memory.
_CPU_CHUNK, _CHUNK = 2**16, 2**22

Finder = Callable[[Tensor, Tensor], Near]


def _chunk(batch: tuple[int, ...], device: torch.device) -> int:
    return max(1024, (_CPU_CHUNK if device.type == "cpu" else _CHUNK) // max(1, math.prod(batch)))


def _turn(y: Tensor, x: Tensor, sin: Tensor, cos: Tensor, sense: int) -> tuple[Tensor, Tensor]:
    """Rotate from +x towards +y, or with `sense=-1` back."""
    return torch.addcmul(y * cos, x, sin, value=sense), torch.addcmul(x * cos, y, sin, value=-sense)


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
    >>> round(float(rays.kick[0, 0]), 6)  # λ/(4πδ), along the inward normal
    -0.000398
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
        self._declare_part("aperture", aperture, PartOf("aperture", Aperture))
        self._declare("wavelength", wavelength, WAVELENGTH)
        self._declare("angle", angle, ANGLE)
        self._declare_part("pointing", pointing, PartOf("pointing", Pointing))
        self.calibrated = choice("calibrated", calibrated, (True, False))
        self._values().batch_shape()

    def forward(
        self,
        positions: Tensor,
        *,
        wavelengths: Tensor | None = None,
        times: Tensor | None = None,
        generator: torch.Generator | None = None,
        draw: Tensor | None = None,
        **overrides: Any,
    ) -> Rays:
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
        times = None if times is None else per_photon("times", times, Quantity("s"), shape[-1], v)
        draw = deviates(draw, shape, generator, v)
        find, heading, step = self._finder(v), self._heading(v), _chunk(shape[:-1], v.device)
        kicks, weights = [], []
        for start in range(0, max(1, shape[-1]), step):
            part = functools.partial(_part, start=start, size=min(step, shape[-1] - start))
            sin, cos = heading(None if times is None else part(times))
            y, x = positions.narrow(-2, start, min(step, shape[-1] - start)).mT.contiguous().unbind(-2)
            ky, kx, weight = self._kick(
                find(*_turn(y, x, sin, cos, -1)), part(wavelength), part(draw), sin, cos
            )
            kicks.append(torch.view_as_real(torch.complex(ky, kx)))  # The quickest way to interleave.
            weights.append(weight.expand_as(ky))
        return Rays(torch.cat(kicks, -2), torch.cat(weights, -1))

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
        v = self._values(overrides)
        check_array("The photons", (count("photons", photons), 2), "Use image()", v.dtype.itemsize)
        return torch.stack(self._launch(v, self._radius(v), photons, generator), -1)

    def image(
        self,
        grid: Grid,
        photons: int,
        *,
        exposure: float | None = None,
        binning: Binning = "nearest",
        generator: torch.Generator | None = None,
        **overrides: Any,
    ) -> Tensor:
        """The image (..., H, W) of a star on the axis, as the share of the passed photons in each pixel.

        It works in chunks, so without gradients the memory does not grow with the number of photons.

        Args:
            grid: The sky, in radians.
            photons: How many to `launch`. A batch of parameters shares their positions and times.
            exposure: The seconds over which they arrive evenly. Needed with a `pointing`.
            binning: As for `bin_photons`. Gradients need "linear".
            generator: The source of the random numbers.
        """
        v, photons = self._values(overrides), count("photons", photons)
        choice("binning", binning, ("nearest", "linear"))
        if exposure is None and "pointing" in v:
            raise ValueError("With a pointing, give the exposure in seconds, such as exposure=30.")
        seconds = 0.0 if exposure is None else number("exposure", exposure, EXPOSURE)
        batch, radius = v.batch_shape(), self._radius(v)
        if torch.is_grad_enabled() and _varies(v):
            fix = "Trace fewer photons, use torch.no_grad()"
            check_array("The photons' gradient record", (*batch, photons, 128), fix, v.dtype.itemsize)
        total, step = canvas(grid, batch, v.device), _chunk(batch, v.device)
        find, heading, wavelength = self._finder(v), self._heading(v), photon_wavelengths(v, None, 0)
        for start in range(0, photons, step):
            size = min(step, photons - start)
            near = find(*self._launch(v, radius, size, generator))  # The disc is the same at any angle.
            turn = heading(seconds * random.uniform([size], generator, v.device, v.dtype))
            ky, kx, weight = self._kick(near, wavelength, deviates(None, (*batch, size), generator, v), *turn)
            deposit(total, grid, ky, kx, weight, binning)
        passed = total.detach().sum(-1, keepdim=True)
        if (seen := modes.read(passed)) is not None and not seen.all():
            raise ValueError(f"None of photons={photons} passed the aperture. Trace more, or open it.")
        return picture(total / passed.clamp(min=0.5), grid).to(v.dtype)

    def _check(self, v: Values) -> None:
        if "aperture" not in v:
            raise TypeError("aperture must be an Aperture, such as Circle(1.2) - Spider(0.02), got None.")

    def _prepare(
        self, positions: Tensor, wavelengths: Tensor | None, times: Tensor | None, overrides: dict[str, Any]
    ) -> tuple[Tensor, Values, tuple[int, ...]]:
        positions = as_points(positions, "positions")
        v = self._values(overrides, positions)
        own = (t.shape[:-1] for t in (wavelengths, times) if isinstance(t, Tensor))
        shape = (*v.batch_shape(np.broadcast_shapes(positions.shape[:-2], *own)), positions.shape[-2])
        fix = "Call it on fewer photons at a time (one wavelength for each is `wavelengths`), use image()"
        check_array("The kicks", (*shape, 2), fix, v.dtype.itemsize)
        check_values("positions", positions, Quantity("m"))
        return positions, v, shape

    def _kick(
        self, near: Near, wavelength: Tensor, draw: Tensor, sin: Tensor, cos: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The kick in y and x on the sky's axes, and the weight."""
        weight = passes(near.depth)
        size = spread(near.depth.clamp(-1e9, 1e9).abs(), wavelength, self.calibrated) * weight * draw
        ny, nx = _turn(near.ny, near.nx, sin, cos, 1)
        return size * ny, size * nx, weight

    @staticmethod
    def _finder(v: Values) -> Finder:
        """The quickest search that is exact in the opening."""
        part = v.part("aperture")
        aperture = part.owner_as(Aperture)
        if aperture._exact(part, inside=True):
            return functools.partial(aperture._depth, part)
        return functools.partial(aperture._nearest, part, aperture._edges(part))

    @staticmethod
    def _heading(v: Values) -> Callable[[Tensor | None], tuple[Tensor, Tensor]]:
        """The sine and cosine of the aperture's turn, as a function of the photons' times."""
        angle = v["angle"].unsqueeze(-1).to(v.dtype)
        path = None
        if "pointing" in v:
            path = Track(*(term.unsqueeze(-1).to(v.dtype) for term in track(v.part("pointing"))))

        def heading(times: Tensor | None) -> tuple[Tensor, Tensor]:
            turn = angle if path is None or times is None else angle - path.angle(times)
            return turn.sin(), turn.cos()

        return heading

    @staticmethod
    def _radius(v: Values) -> float:
        radius = v.part("aperture").owner_as(Aperture)._reach(v.part("aperture"))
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


def _varies(v: Values) -> bool:
    return any(map(v.varies, v._held)) or any(map(_varies, v._parts.values()))
