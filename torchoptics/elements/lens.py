"""The thin lens."""

from torch import Tensor

from ..core.grid import Grid
from ..core.quantity import INDEX, WAVELENGTH, Quantity, Value
from ..core.values import Values
from ..functional.numeric import phasor
from .thin import CENTRE, ThinElement


class ThinLens(ThinElement):
    """A paraxial lens without a rim: `exp(−ik r² / 2f)`. On a grid of one row or column it is cylindrical.

    Args:
        grid: The sampling of the field.
        wavelength: In vacuum, in metres.
        focal_length: In metres, in the surrounding medium; negative for a diverging lens.
        centre: The (y, x) position of the lens's axis.
        medium_index: The refractive index of the surrounding medium.

    >>> lens = ThinLens(Grid(32, 1e-5), wavelength=500e-9, focal_length=0.04)
    >>> round(float(lens.transmission()[16, 26].angle()), 4)  # At 100 µm from the axis.
    -1.5708
    """

    def __init__(
        self,
        grid: Grid,
        wavelength: Value,
        focal_length: Value,
        *,
        centre: Value = (0.0, 0.0),
        medium_index: Value = 1.0,
    ) -> None:
        super().__init__(grid)
        self.declare("wavelength", wavelength, WAVELENGTH)
        self.declare("focal_length", focal_length, Quantity("m", infinite=True))
        self.declare("centre", centre, CENTRE)
        self.declare("medium_index", medium_index, INDEX)
        self.resolve()

    def check(self, v: Values) -> None:
        super().check(v)
        focal_length = v.host("focal_length")
        if focal_length is not None and not focal_length.all():
            raise ValueError("focal_length=0 is impossible. A lens without power has focal_length=math.inf.")

    def transmit(self, v: Values) -> Tensor:
        wavelength = v.nominal("wavelength") / v.nominal("medium_index")
        focal_length = v.nominal("focal_length")
        for axis in self._live_axes():
            least = 2 * self._farthest(v, axis) * self.grid.spacing[axis] / wavelength
            if (abs(focal_length) < least * (1 - 1e-9)).any():
                self.warn(
                    "focal_length",
                    f"focal_length={abs(focal_length).min():g} m makes fringes finer than two samples toward "
                    f"the edge of the grid, which act as false lenses. This grid carries {least.max():.3g} m "
                    "or more; use a finer or narrower one.",
                )
        rate = -v.plane("medium_index") / (2 * v.plane("wavelength")) / v.plane("focal_length")
        y, x = self._about_centre(v)
        return phasor(rate * y * y, v.dtype) * phasor(rate * x * x, v.dtype)
