"""Camera frames of point emitters."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.component import Layer, PartOf
from ..core.limits import check_array
from ..core.quantity import Value, count
from ..core.values import Values
from ..core.zoom import Axis
from .known import Known, largest
from .psf import POSITION, FocusPSF, OneOrList
from .radial import Points, gauss
from .routes import plan
from .sampling import support

# In units of 1/(k NA): where the rings of a focused spot have fallen below 1e-4 of its peak.
_TAIL = 35.0


class Emitters(Layer):
    """Renders point emitters at sub-pixel positions into frames on the grid of a `FocusPSF`.

    The PSF's parameters broadcast against (..., N), so each of the N emitters may have its own aberrations,
    wavelength or dipole. Each pixel integrates over its area. There is no noise: follow with a `Detector`.

    Args:
        psf: The optics. Its grid is the camera's pixels as seen in the sample, and its `z` the focal planes.
        positions: (..., N, 3): each emitter's (z, y, x) in metres, as for the `position` of `FocusPSF`.
        photons: (..., N) or one number: what an endless camera would collect from each emitter in each
            plane, before any amplitude mask. Fill up a batch with emitters of zero photons.
        window: The side, in pixels, of the square that is drawn about each emitter. By default it holds the
            defocused spot and its rings down to about 1e-4 of the focused peak.
        oversampling: Gauss points along each side of a pixel; 1 samples its centre. By default enough.

    >>> from torchoptics import Grid
    >>> psf = FocusPSF(Grid(32, 100e-9), wavelength=670e-9, na=1.4, immersion_index=1.515)
    >>> frame = Emitters(psf, positions=[[0, 0.5e-6, -0.31e-6]], photons=1000)()
    >>> divmod(int(frame.argmax()), 32)
    (21, 13)
    """

    def __init__(
        self,
        psf: FocusPSF,
        positions: Value,
        photons: Value = 1.0,
        *,
        window: int | None = None,
        oversampling: int | None = None,
    ) -> None:
        super().__init__()
        self._declare_part("psf", psf, PartOf("psf", FocusPSF))
        self._declare("positions", positions, replace(POSITION, axes=2))
        self._declare("photons", photons, OneOrList(at_least=0, axes=1, typical=100.0))
        self.window, self.oversampling = window, oversampling
        v = self._values()
        v.part("psf").owner_as(FocusPSF)._system(v.part("psf"), Known.of(v, "positions")[..., :1])

    def forward(self, **overrides: Any) -> Tensor:
        """The expected photons in each pixel: (..., H, W), or (..., Z, H, W) if the PSF has a list of planes."""
        v = self._values(overrides)
        frames = self._render(v, v.part("psf"))
        return frames if v.part("psf")["z"].ndim else frames.squeeze(-3)

    def _check(self, v: Values) -> None:
        if "psf" not in v:
            raise TypeError("psf must be an instance of FocusPSF, got None.")
        if "position" in v.part("psf"):
            raise ValueError("The psf of Emitters must have no position of its own. Use positions.")
        for name in ("window", "oversampling"):
            if getattr(self, name) is not None:
                count(name, getattr(self, name))
        self._emitters(v)

    def _emitters(self, v: Values) -> tuple[int, ...]:
        """The shape (..., N)."""
        placed, bright = tuple(v["positions"].shape[:-1]), tuple(v["photons"].shape)
        try:
            shape = np.broadcast_shapes(placed, bright, optics := v.part("psf").batch_shape())
        except ValueError:
            shape, optics = (-1,), v.part("psf").batch_shape()
        if shape[-1] != placed[-1]:
            raise ValueError(
                f"positions holds emitters of shape {placed}, against which photons {bright} and the PSF's "
                f"parameters {optics} must broadcast. Use (N,) for one value per emitter, (B, 1) per frame."
            )
        return shape

    def _render(self, v: Values, optics: Values) -> Tensor:
        psf, positions, emitters = optics.owner_as(FocusPSF), Known.of(v, "positions"), self._emitters(v)
        system, grid = psf._system(optics, positions[..., :1]), psf.grid
        planes, radius = system.z.guess.shape[-1], support(system, _TAIL)
        check_array("The frames", (*emitters[:-1], planes, *grid.shape), "Use a smaller grid or batch", 8)
        axes, within, indices, shares, reach = [], [], [], [], []
        for axis, (length, step, offset) in enumerate(
            zip(grid.shape, grid.spacing, grid.offset, strict=True)
        ):
            place = (positions[..., axis + 1, None] - offset) / step + length // 2
            side = min(self.window or 2 * math.ceil(radius / step) + 1, length)
            pixels = torch.arange(side, dtype=torch.float64, device=v.device)
            if side < length:
                pixels = pixels + (place.value.detach() - (side - 1) / 2).round()
                reach.append(step * (side + 1) / 2)
            else:
                off_centre = largest(place.guess - (length - 1) / 2) if place.exact else length / 2
                reach.append(step * (off_centre + length / 2))
            order = self.oversampling or math.ceil(1.25 + 0.8 * step * largest(system.bandwidth.guess))
            nodes, weights = gauss(order, v.device)
            axes.append(Axis(side, step, (pixels[..., side // 2] - place.value[..., 0]) * step))
            within.append((nodes - 0.5) * step)
            shares.append((((pixels >= 0) & (pixels < length)).unsqueeze(-1) * weights).to(v.dtype))
            indices.append(pixels.clamp(0, length - 1).long())
        points = Points((axes[0], axes[1]), math.hypot(*reach), (within[0], within[1]))
        shape = (*emitters, planes, *points.shape)
        check_array("The emitters' windows", shape, "Render fewer emitters at once, or set a smaller window")

        route = plan(system, points, psf.method, psf.samples)
        rows, columns = shares
        spots = (route.intensity().unflatten(-1, columns.shape[-2:]) * columns[..., None, None, :, :]).sum(-1)
        spots = (spots.unflatten(-2, rows.shape[-2:]) * rows[..., None, :, :, None]).sum(-2)
        scale = v["photons"].unsqueeze(-1) * grid.cell_area / route.rings.power
        spots = (spots * scale[..., None, None].to(v.dtype)).movedim(-3, -4)
        index = (indices[0].unsqueeze(-1) * grid.shape[1] + indices[1].unsqueeze(-2)).expand(
            *emitters, *spots.shape[-2:]
        )
        index = index.unsqueeze(-4).expand(spots.shape)
        frames = spots.new_zeros((*spots.shape[:-3], math.prod(grid.shape)))
        return frames.scatter_add(-1, index.flatten(-3), spots.flatten(-3)).unflatten(-1, grid.shape)
