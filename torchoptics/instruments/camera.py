"""The camera with a lens."""

import math
from dataclasses import replace
from typing import Any, Unpack

import torch
from torch import Tensor

from .. import functional as F
from ..core.component import PartOf
from ..core.grid import Grid
from ..core.inputs import as_real
from ..core.quantity import LENGTH, Quantity, Value, count, number
from ..core.values import Values
from ..propagation.operators import Sum
from ..pupils.aperture import Aperture
from ..turbulence.atmosphere import Atmosphere
from .base import Options
from .formation.depth import depth_patches
from .formation.optics import Optics
from .outdoors import Outdoors

RANGE = replace(LENGTH, infinite=True)


class Camera(Outdoors):
    """A thin lens of diameter `D = f/N`, with the sensor at `1/d_i = 1/f − 1/focus_distance`.

    Defocus is the path `r²/2 · (1/object_distance − 1/focus_distance)` at the radius `r` in the lens.
    For colour, give three wavelengths and an input (..., 3, H, W).

    Args:
        grid: The sensor's pixels, in metres. The input is the ideal geometric image on them.
        wavelength: In vacuum, in metres.
        focal_length: `f`, in metres.
        f_number: `N`.
        focus_distance: From the lens to the plane in focus.
        object_distance: From the lens to the object; by default it is in focus.
        depth: A map (..., H, W) of the distance to each pixel, in place of `object_distance`.
        depth_layers: How many distances, evenly spaced in defocus, stand for the map. Up to three times as
            many are taken where neighbours would differ too much in blur.
        depth_range: The (nearest, furthest) of them. By default they span each map; a fixed range lets
            different maps share their kernels.
        aperture: The iris's shape in metres, within the diameter `D`.
        atmosphere: Turbulence between the lens and the object. Layers beyond the object do nothing.
        options: Those of every instrument: `pupil`, `spectrum`, `field_zernike`, `detector`, `boundary`,
            `padding`, `pixels` and `pupil_samples`.

    >>> camera = Camera(Grid(64, 2e-6), 550e-9, focal_length=0.05, f_number=8, focus_distance=2.0)
    >>> [round(float(limit), 2) for limit in camera.depth_of_field()]
    [1.68, 2.48]
    """

    def __init__(
        self,
        grid: Grid,
        wavelength: Value,
        focal_length: Value,
        f_number: Value,
        *,
        focus_distance: Value = math.inf,
        object_distance: Value | None = None,
        depth: Value | None = None,
        depth_layers: int = 8,
        depth_range: Value | None = None,
        aperture: Aperture | None = None,
        atmosphere: Atmosphere | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(grid, wavelength, **options)
        self.declare("focal_length", focal_length, LENGTH)
        self.declare("f_number", f_number, Quantity(at_least=0.5))
        self.declare("focus_distance", focus_distance, RANGE)
        self.declare("object_distance", object_distance, replace(RANGE, optional=True))
        self.declare("depth", depth, replace(RANGE, optional=True, axes=2))
        self.declare("depth_range", depth_range, replace(RANGE, optional=True, axes=1, length=2))
        self.declare_part("aperture", aperture, PartOf("aperture", Aperture))
        self.depth_layers = count("depth_layers", depth_layers, 2)
        self.declare_part("atmosphere", atmosphere, PartOf("atmosphere", Atmosphere))
        self.resolve()

    def hyperfocal_distance(self, confusion: float = 30e-6, **overrides: Any) -> Tensor:
        """`H = f²/(N c)`, for a circle of `confusion` of that diameter."""
        v = self.resolve(overrides)
        return (v["focal_length"] ** 2 / (v["f_number"] * number("confusion", confusion, LENGTH))).to(v.dtype)

    def depth_of_field(self, confusion: float = 30e-6, **overrides: Any) -> tuple[Tensor, Tensor]:
        """The near and far limits `dH/(H ± d)`. The far one is infinite from `d = H` on."""
        slack = 1 / self.hyperfocal_distance(confusion, **overrides)
        nearness = (1 / self.resolve(overrides)["focus_distance"]).to(slack.dtype)
        finite = nearness > slack
        return 1 / (nearness + slack), torch.where(
            finite, 1 / torch.where(finite, nearness - slack, 1), math.inf
        )

    def fresnel_number(self, **overrides: Any) -> Tensor:
        """`a²/(λ d_i)` of the pupil from the sensor. It is large, yet the lens puts the far field there."""
        optics = self.optics(self.resolve(overrides))
        ratio = optics.radius * optics.na / optics.mean_wavelength()
        return ratio[..., 0, 0].to(optics.v.dtype)

    def regime(self) -> str:
        """Always "fraunhofer": an image plane is the far field of the defocused pupil."""
        return "fraunhofer"

    def check(self, v: Values) -> None:
        super().check(v)
        focus, focal = v.host("focus_distance"), v.host("focal_length")
        v.batch_shape(names=("focus_distance", "focal_length"))
        if focus is not None and focal is not None and (focus <= focal).any():
            raise ValueError(
                f"focus_distance={focus.min():g} m must be beyond focal_length={focal.max():g} m for an "
                "image to form. Both are in metres: write 0.05 for 50 mm."
            )
        if "depth" in v and v.part("illumination").owner.takes_field:
            raise ValueError("A depth map needs incoherent light. Leave out depth, or the illumination.")
        depth, limits = v.host("depth"), v.host("depth_range")
        if depth is not None and depth.shape[-2:] != self.grid.shape:
            raise ValueError(f"depth has shape {depth.shape}, but must end in the grid's {self.grid.shape}.")
        if limits is not None and (limits[..., 0] >= limits[..., 1]).any():
            raise ValueError(f"depth_range must be (nearest, furthest), got {limits.tolist()}.")
        if depth is None or limits is None:
            return
        if depth.min() < limits.min() * (1 - 1e-6) or depth.max() > limits.max() * (1 + 1e-6):
            raise ValueError(
                f"depth runs from {depth.min():g} to {depth.max():g} m, outside "
                f"depth_range={limits.tolist()}. Widen the range, or leave it out."
            )

    def pupil_radius(self, v: Values) -> Tensor:
        return v["focal_length"] / v["f_number"] / 2

    def numerical_aperture(self, v: Values) -> Tensor:
        return self.pupil_radius(v) * (1 / v["focal_length"] - 1 / v["focus_distance"])

    def nearness(self, v: Values) -> Tensor:
        return 1 / v.plane("object_distance" if "object_distance" in v else "focus_distance")

    def path(self, v: Values, y: Tensor, x: Tensor) -> Tensor | None:
        if "object_distance" not in v:
            return None
        # The image lies this far beyond the sensor, to first order in the change of nearness.
        focus = 1 / v["focus_distance"]
        shift = (1 / v["object_distance"] - focus) / (1 / v["focal_length"] - focus) ** 2
        shift, na = (t[..., None, None].to(y) for t in (shift, self.numerical_aperture(v)))
        return F.defocus_path(-shift, (na * y) ** 2 + (na * x) ** 2, paraxial=True, carrier=False)

    def form(self, v: Values, optics: Optics, scene: Tensor) -> Tensor:
        if "depth" not in v:
            return super().form(v, optics, scene)
        return Sum(depth_patches(optics, self.depth_layers))(scene)

    def form_adjoint(self, v: Values, optics: Optics, image: Tensor) -> Tensor:
        if "depth" not in v:
            return super().form_adjoint(v, optics, image)
        return Sum(depth_patches(optics, self.depth_layers)).adjoint(as_real(image, self.grid.shape))
