"""Factors that turn common units into SI.

>>> round(532 * nm / um, 3)
0.532
"""

import math

__all__ = ["arcsec", "deg", "mm", "nm", "um"]

nm = 1e-9
um = 1e-6
mm = 1e-3
deg = math.pi / 180
arcsec = deg / 3600
