"""Propagation of scalar fields through homogeneous space."""

from .angular_spectrum import AngularSpectrum

__all__ = ["AngularSpectrum"]
