"""Pupils and their aberrations."""

from .aperture import Aperture, Difference, Intersection, Union
from .indices import convert_zernike, noll_index, zernike_order
from .pupil import Pupil
from .segments import HexagonalSegments
from .shapes import Circle, Polygon, Rectangle, Spider, Strip
from .stop import ApertureStop
from .zernike import fit_zernike, zernike_basis

__all__ = [
    "Aperture",
    "ApertureStop",
    "Circle",
    "Difference",
    "HexagonalSegments",
    "Intersection",
    "Polygon",
    "Pupil",
    "Rectangle",
    "Spider",
    "Strip",
    "Union",
    "convert_zernike",
    "fit_zernike",
    "noll_index",
    "zernike_basis",
    "zernike_order",
]
