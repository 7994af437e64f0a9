"""The physical parameters of turbulence."""

import math

from ..core.quantity import Quantity

R0 = Quantity("m", above=0, hint="It is 0.1 for one arcsecond of seeing; weaker turbulence has a larger one.")
CN2 = Quantity(
    "m^(-2/3)", at_least=0, at_most=1e-4, typical=1e-15, hint="It is C_n squared, mostly 1e-17 to 1e-12."
)
OUTER_SCALE = Quantity("m", above=0, infinite=True, hint="math.inf gives Kolmogorov turbulence.")
INNER_SCALE = Quantity("m", at_least=0, typical=1e-3)
HEIGHTS = Quantity("m", at_least=0, axes=1, typical=100.0)
WEIGHTS = Quantity(at_least=0, axes=1)
ZENITH_ANGLE = Quantity(
    "rad", at_least=0, at_most=math.radians(85), hint="Angles are in radians: write 30 * units.deg."
)
