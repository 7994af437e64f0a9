"""The ways to compute a propagation, and the choice among them for each wavelength and distance."""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np

from ..functional.filter import LinearMap
from ..limits import check_array
from .geometry import Light, PlanePair
from .plane_waves import fit_bands, plane_wave_operator
from .wavelets import convolution_operator, convolution_shape, fresnel_operator, series_operator, series_terms

Route = Literal["plane_waves", "paraxial_plane_waves", "fresnel", "fraunhofer", "convolution", "series"]
Builder = Callable[[Light], LinearMap]

# An approximation is taken only if it alters no wavelet by more than this share.
TOLERANCE = 2e-4
# A series longer than this takes too long to fit.
_MOST_TERMS = 400
_GRAZING_BUDGET = 2**23


def paraxial_error(planes: PlanePair, wavelength: float, distance: float) -> float:
    """A bound on the relative error of Fresnel's kernel, between any input sample and lit output sample."""
    reach = partial(planes.reach, wavelength=np.float64(wavelength), distance=distance)
    slope = sum((min(s.farthest, reach(s)) + s.width / 2) ** 2 for s in planes.live) / distance**2
    phase = 2 * math.pi * abs(distance) / wavelength
    return float(phase * slope**2 / 8 + slope + 1 / phase)


def curvature_error(planes: PlanePair, wavelength: float, distance: float) -> float:
    """The largest phase of the inner chirp, which Fraunhofer's form leaves out."""
    return math.pi * sum((span.width / 2) ** 2 for span in planes.live) / (wavelength * abs(distance))


def exact_route(planes: PlanePair, wavelength: float, distance: float) -> Route:
    """The cheapest evaluation of the Rayleigh-Sommerfeld integral."""
    if not planes.live:
        return "plane_waves"
    if planes.same_spacing:
        return "convolution"
    terms = float(series_terms(planes, np.asarray(wavelength), np.asarray(distance)))
    waves = math.prod(band.length for band in fit_bands(planes, [(wavelength, distance)], False))
    samples = math.prod(planes.grid.shape) + math.prod(planes.output_grid.shape)
    # Plane waves sample grazing light poorly, so where the grid holds any, the series may cost more.
    grazing = sum((wavelength / (2 * span.step)) ** 2 for span in planes.live) >= 1
    budget = max(waves, _GRAZING_BUDGET if grazing else 0)
    return "series" if terms <= _MOST_TERMS and terms * samples < budget else "plane_waves"


def best_route(planes: PlanePair, wavelength: float, distance: float) -> Route:
    """The simplest route that is right for any field the input grid can hold."""
    if abs(distance) < planes.sampled_distance(wavelength):
        return "plane_waves"
    error = paraxial_error(planes, wavelength, distance)
    if error > TOLERANCE:
        return exact_route(planes, wavelength, distance)
    return "fresnel" if error + curvature_error(planes, wavelength, distance) > TOLERANCE else "fraunhofer"


def prepare(route: Route, planes: PlanePair, lights: np.ndarray, batch: tuple[int, ...]) -> Builder:
    """Size a route for rows of (wavelength, distance), without allocating anything."""

    def check(*shape: int) -> None:
        check_array("The propagation kernel", batch + shape, "Use smaller grids or a smaller batch")

    largest = [max(span.samples, span.target.length) for span in planes.spans]
    check(*largest)
    if route in ("fresnel", "fraunhofer"):
        return partial(fresnel_operator, planes, inner_chirp=route == "fresnel")
    if route == "convolution":
        check(*convolution_shape(planes))
        return partial(convolution_operator, planes)
    if route == "series":
        terms = int(series_terms(planes, *lights.T).max())
        check(terms * 3 // 2, *largest)
        return partial(series_operator, planes, terms=terms)
    paraxial = route == "paraxial_plane_waves"
    bands = fit_bands(planes, lights.tolist(), paraxial)
    check(*(max(band.length, size) for band, size in zip(bands, largest, strict=True)))
    return partial(plane_wave_operator, planes, bands, paraxial=paraxial)
