"""How an object is lit, and so how its image forms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import functional as F
from ..core.component import Component
from ..core.grid import Grid
from ..core.inputs import as_field, as_real
from ..core.quantity import Quantity, Value, number
from ..core.values import Values
from ..propagation.operators import Sum
from .formation.abbe import abbe_sum
from .formation.coherent import image_field
from .formation.incoherent import patches
from .formation.optics import Optics, View
from .formation.point_spread import point_spread
from .formation.source_points import PupilPoints, SourcePoints

_DIRECTION = Quantity(
    at_least=-4, at_most=4, optional=True, axes=1, length=2, typical=0.01, hint="It is n sin θ, not an angle."
)


class Illumination(Component):
    """The base of all illuminations: plane waves whose images add, `I = Σ w |F⁻¹{O(f) P(f + f_s)}|²`.

    A subclass declares its parameters and defines `source`, `contrast` or both. In each method `v` holds the
    illumination's own values, and `optics` is the instrument during the call. Light that is not a set of
    plane waves replaces `accept` and `image`.

    Attributes:
        takes_field: Whether the input is the object's complex transmission, and not an intensity.
        axes: How many of the input's last dimensions hold one object.
        thick: Whether each plane wave sees another thin object, which `transmission` gives.
        tolerance: If given, fixed optics use only the leading coherent modes, less that share of the light.

    >>> class TwoLamps(Illumination):
    ...     def source(self, v, optics):
    ...         return 0.0, torch.tensor([-0.5, 0.5]), 1.0
    >>> from torchoptics.instruments import Microscope
    >>> scope = Microscope(Grid(16, 200e-9), 520e-9, 0.5, illumination=TwoLamps())
    >>> round(float(scope(torch.ones(16, 16)).mean()), 4)
    1.0
    """

    takes_field, axes, thick = True, 2, False
    tolerance: float | None = None

    def source(self, v: Values, optics: Optics) -> SourcePoints | tuple[Any, Any, Any]:
        """`y`, `x` and brightness of the source points, as (..., S). By default there is one, on the axis.

        Positions are in units of the instrument's numerical aperture, which is `optics.na` (..., 1, 1).
        """
        zero = torch.zeros(1, dtype=torch.float64, device=v.device)
        return SourcePoints(zero, zero, zero + 1)

    def contrast(self, v: Values, at: PupilPoints) -> Tensor | None:
        """The factor by which a stop, ring or prism multiplies the pupil at `at.y` and `at.x`, if any."""
        return None

    def accept(self, v: Values, scene: Any, shape: Sequence[int]) -> Tensor:
        """Check and promote the instrument's input."""
        if self.takes_field:
            return as_field(scene, shape, "object's field")
        return as_real(scene, shape, "object's intensity")

    def image(self, v: Values, optics: Optics, scene: Tensor) -> Tensor:
        """The intensity on the instrument's grid."""
        if self.is_axial(v) and not self.thick and "spectrum" not in optics.v and optics.pixels != "area":
            return F.abs2(image_field(optics, scene))
        return abbe_sum(optics, scene)

    def adjoint(self, v: Values, optics: Optics, image: Tensor) -> Tensor:
        """The adjoint of `image`, where that is linear."""
        raise ValueError(
            f"With {type(self).__name__} illumination the image is not linear in the object, so there is no "
            "adjoint. Use torch.func.vjp, or Incoherent illumination."
        )

    def psf(self, v: Values, optics: Optics, grid: Grid, view: View) -> Tensor:
        """The image of a luminous point."""
        return point_spread(optics, grid, view)

    def transmission(
        self, v: Values, optics: Optics, scene: Tensor, sine_y: Tensor, sine_x: Tensor, wavelength: Tensor
    ) -> Tensor:
        """For `thick` objects: the fields (S, ..., H, W) behind them over the waves `n sin θ` (S, ..., 1, 1).

        They may already be padded to `optics.size`.
        """
        raise NotImplementedError

    def is_axial(self, v: Values) -> bool:
        """Whether the source is one point on the axis, for which one filter is quickest."""
        return False

    def meets_an_edge(self, v: Values) -> bool:
        """Whether a continuous source borders on an edge in the pupil. It then also has a `dense_source`."""
        return False

    def check_sampling(self, v: Values, optics: Optics) -> None:
        """Warn, by `optics.warn`, if the grid or the source points cannot carry this light."""

    def check_instrument(self, v: Values, instrument: Values) -> None:
        """Refuse an instrument that this illumination cannot serve."""


class Incoherent(Illumination):
    """A self-luminous object, as in fluorescence: `image = |F⁻¹ P|² ∗ object`, both intensities.

    >>> from torchoptics.instruments import Microscope
    >>> scope = Microscope(Grid(16, 150e-9), 520e-9, 0.8, illumination=Incoherent())
    >>> round(float(scope(torch.eye(16)).sum()), 3)
    16.0
    """

    takes_field = False

    def image(self, v: Values, optics: Optics, scene: Tensor) -> Tensor:
        return Sum(patches(optics))(scene)

    def adjoint(self, v: Values, optics: Optics, image: Tensor) -> Tensor:
        return Sum(patches(optics)).adjoint(image)


def as_tolerance(value: float | None) -> float | None:
    share = Quantity(above=0, at_most=0.5, hint="It is a share of the light, such as 0.01.")
    return None if value is None else number("tolerance", value, share)


def check_tilt(v: Values, optics: Optics, name: str) -> None:
    """Warn if the pair `name`, over the wavelength, moves the pupil's middle off the object's spectrum."""
    if name not in v:
        return
    grid, wavelength = optics.grid, optics.v.nominal("wavelength").min()
    tilts = np.abs(v.nominal(name)) + np.zeros(2)
    for i in (0, 1):
        tilt = float(tilts[..., i].max())
        if grid.shape[i] > 1 and 2 * tilt / wavelength * grid.spacing[i] > 1:
            optics.warn(
                name,
                f"a {name} of {tilt:g} looks at detail that the spacing of {grid.spacing[i]:.3g} cannot "
                f"hold. Use {0.5 / (tilt / wavelength + optics.cutoffs[1]):.3g} or finer.",
            )


class Coherent(Illumination):
    """One plane wave. The input is a complex transmission, and the image `|F⁻¹{O(f) P(f + f_s)}|²`.

    Args:
        direction: `n sin θ = λ f_s` of the wave along (y, x), or None for the axis. Shape (L, 2) gives L
            images, as in Fourier ptychography.

    >>> from torchoptics.instruments import Microscope
    >>> scope = Microscope(Grid(16, 200e-9), 520e-9, 0.5, illumination=Coherent([[0, 0.3], [0, 0.7]]))
    >>> scope(torch.ones(16, 16)).mean((-2, -1)).round().tolist()  # The second wave misses the objective.
    [1.0, 0.0]
    """

    def __init__(self, direction: Value | None = None) -> None:
        super().__init__()
        self.declare("direction", direction, _DIRECTION)

    def is_axial(self, v: Values) -> bool:
        return "direction" not in v

    def source(self, v: Values, optics: Optics) -> SourcePoints | tuple[Any, Any, Any]:
        if "direction" not in v:
            return super().source(v, optics)
        y, x = (v["direction"] / optics.na[..., 0]).split(1, -1)
        return y, x, 1.0

    def check_sampling(self, v: Values, optics: Optics) -> None:
        check_tilt(v, optics, "direction")
