"""Point spread functions of high-NA objectives."""

from .emitters import Emitters
from .layers import GibsonLanni
from .masks import Apodization, Astigmatic, DoubleHelix, Vortex
from .polarization import Dipole, Elliptical, FreeDipole
from .psf import FocusPSF

__all__ = [
    "Apodization",
    "Astigmatic",
    "Dipole",
    "DoubleHelix",
    "Elliptical",
    "Emitters",
    "FocusPSF",
    "FreeDipole",
    "GibsonLanni",
    "Vortex",
]
