"""Pupils and their aberrations."""

from .indices import convert_zernike, noll_index, zernike_order
from .pupil import Pupil
from .zernike import fit_zernike, zernike_basis

__all__ = ["Pupil", "convert_zernike", "fit_zernike", "noll_index", "zernike_basis", "zernike_order"]
