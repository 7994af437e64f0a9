"""Sources, lenses, masks, gratings and polarization optics."""

from .beams import GaussianBeam, HermiteGaussBeam, LaguerreGaussBeam
from .gratings import AmplitudeGrating, PhaseGrating
from .jones import Polarizer, WavePlate, polarize, stokes
from .lens import ThinLens
from .masks import AmplitudeMask, HeightMask, PhaseMask
from .sources import PlaneWave, SphericalWave

__all__ = [
    "AmplitudeGrating",
    "AmplitudeMask",
    "GaussianBeam",
    "HeightMask",
    "HermiteGaussBeam",
    "LaguerreGaussBeam",
    "PhaseGrating",
    "PhaseMask",
    "PlaneWave",
    "Polarizer",
    "SphericalWave",
    "ThinLens",
    "WavePlate",
    "polarize",
    "stokes",
]
