"""How finely a pupil must be sampled, estimated on the host from where its rays land."""

import math

import numpy as np

from ..core.values import Values
from ..pupils.indices import rms_factor, zernike_order
from .known import Known, largest
from .objective import System
from .radial import PANEL, PANEL_PHASE

# Nodes that are added when a thickness cannot be read: enough for some tens of micrometres of defocus.
_UNREAD_NODES = 256


def _path(system: System, rho: np.ndarray) -> np.ndarray:
    """The layers' path (..., Z, n) at radii (..., n), over the wavelength."""
    transverse, path = rho * system.na.guess[..., None], np.zeros(())
    for thickness, medium in system.strata:
        axial = np.sqrt(np.maximum(medium.guess**2 - transverse**2, 0))
        path = path + thickness.guess[..., None] * axial[..., None, :]
    return path / system.wavelength.guess[..., None, None]


def defocus_spread(system: System) -> float:
    """The radius, in metres, within which defocus and the layers leave all but the wildest 3 % of rays."""
    rho = np.sqrt(np.linspace(0, 1, 33))
    slopes = np.sort(np.abs(np.diff(_path(system, rho)) / np.diff(rho)), -1)[..., -2]
    return largest(slopes * (system.wavelength / system.na).guess[..., None])


def _zernike_slope(v: Values) -> float:
    """The modes' steepest slopes, which are at the rim, added in squares and with a margin."""
    slopes = []
    for name, indices in v.holders().items():
        columns = Known.of(v, name).guess.reshape(-1, len(indices)).T
        for (n, m), column in zip(map(zernike_order, indices), columns, strict=True):
            slopes.append(largest(column) * rms_factor(n, m) * (n * (n + 2) - m * m) / 2)
    return min(sum(slopes), 1.5 * math.hypot(*slopes))


def _pixel_slope(mask: np.ndarray) -> float:
    """Three times the RMS change of a pixelated transmission over a pupil radius."""
    if mask.ndim < 2:
        return 0.0
    power = (np.abs(mask) ** 2).mean((-2, -1)) + 1e-300
    changes = ((np.abs(np.diff(mask, axis=a)) ** 2).sum((-2, -1)) * mask.shape[a] ** 2 for a in (-2, -1))
    return 1.5 * largest(np.sqrt(sum(changes) / (mask.shape[-2] * mask.shape[-1] * power)))


def aberration_spread(system: System) -> float:
    """How far, in metres, the pupil and the smooth masks throw rays."""
    slope = sum(mask.slope() for mask in system.masks)
    if system.zernike is not None:
        slope += _zernike_slope(system.zernike)
    radians = 0.0
    if system.pupil is not None:
        slope += 2 * sum(term.slope() for term in system.pupil.parts("terms"))
        if "phase" in system.pupil:
            radians += _pixel_slope(np.exp(1j * system.pupil.exact("phase")))
        if "amplitude" in system.pupil:
            radians += _pixel_slope(system.pupil.exact("amplitude"))
    return largest(slope / system.na.guess + radians / system.bandwidth.guess)


def support(system: System, tail: float) -> float:
    """The radius in metres of the geometric spot, plus `tail / (k NA)` for diffraction."""
    tail += 2 * sum(mask.winding() for mask in system.masks)
    return defocus_spread(system) + aberration_spread(system) + largest(tail / system.bandwidth.guess)


def ring_count(system: System, lateral: float) -> int:
    """The nodes between each two edges for a field out to `k NA r = lateral`."""
    edges, steps = system.edges, 16
    crowded = np.sin(np.linspace(0, math.pi / 2, steps + 1)) ** 2
    rho = edges[..., :-1, None] + np.diff(edges)[..., None] * crowded
    path = _path(system, rho.reshape(*rho.shape[:-2], -1))
    path = path.reshape(*path.shape[:-1], -1, steps + 1)
    phase = steps * largest(2 * math.pi * np.abs(np.diff(path)) + lateral * np.diff(rho)[..., None, :, :])
    apodization = system.v.part("apodization")
    if "envelope" in apodization:
        phase += 40 * math.sqrt(
            largest((system.na / system.index).guess) * largest(1 / apodization.exact("envelope"))
        )
    nodes = PANEL * math.ceil(phase / PANEL_PHASE + 0.25)
    return nodes if all(stratum.thickness.exact for stratum in system.strata) else nodes + _UNREAD_NODES
