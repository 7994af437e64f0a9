"""Errors and warnings for a recording that cannot give the right PSF. Arrays are as in `bead`."""

import math

import numpy as np

from ...limits import warn
from . import bead


def check_contrast(light: np.ndarray, noise: float) -> None:
    """Refuse a frame of noise, or of a smooth glow."""
    fix = "Give an image of a bright bead, or for a random pattern switch background and centre off."
    if not bead.stands_out(light, noise):
        raise ValueError(f"The PSF is flat: nothing stands out of its noise of {noise:.3g}. {fix}")
    if min(light.shape[1:]) < 2 * bead.NARROWEST:
        return
    plane = bead.sharpest_plane(light)
    span = np.ptp(bead.smoothed(plane, 1))
    # Without noise, a dome is a computed PSF that was cut short, and only a slope is none.
    detail = _without_glow(plane, 4 if noise > 1e-3 * span and not bead.is_symmetric(light) else 1)
    if not bead.stands_out(detail[:, 2:-2, 2:-2], max(noise, span / 40)):
        raise ValueError(
            f"The PSF shows no bead, only a glow that fills the frame, as an unevenly lit field does. {fix}"
        )


def _without_glow(planes: np.ndarray, degree: int) -> np.ndarray:
    """What the best polynomial leaves."""
    y, x = (np.linalg.qr(np.vander(np.linspace(-1, 1, n), degree + 1))[0] for n in planes.shape[-2:])
    return planes - y @ (y.T @ planes @ x) @ x.T


def warn_if_saturated(stack: np.ndarray, light: np.ndarray, noise: float) -> None:
    """Symmetry gives up to eight equal peaks, and a disc of uniform light is all peak. Neither is clipped."""
    peak, height, symmetric = stack.max(), light.max(), 4 if len(stack) == 1 else 8
    top = (stack == peak) & (light > height / 2)
    at_ceiling = any(2**bits - 2 ** max(bits - 12, 0) <= peak < 2**bits for bits in (8, 10, 12, 14, 16))
    noisy = noise > 1e-5 * height
    allowed = (0 if at_ceiling else 2) if noisy else symmetric
    if noisy and bead.is_symmetric(stack):
        allowed = 8
    elif top.sum() <= allowed and noisy and noise < height / 50 and np.median(stack) < 2 * noise:
        # Taking off a dark frame leaves its noise on the plateau. A true peak has as many pixels just below.
        top = light > height - 4 * noise
        below = np.count_nonzero(light > height - 20 * noise) - top.sum()
        allowed = symmetric + 2 * below
    if top.sum() > allowed and light[top].sum() < 0.9 * light[light > 3 * noise].sum():
        warn(
            f"The PSF is saturated: {top.sum():,} of its pixels stop at {stack[top].max():g}. Its core is "
            "then too flat, and results are sharpened too much. Record it with a shorter exposure.",
            UserWarning,
        )


def warn_if_background_is_hidden(stack: np.ndarray, level: float, noise: float, has_centre: bool) -> None:
    """Warn if the frame does not show one level of background around the point."""
    soft = bead.smoothed(bead.sharpest_plane(stack) - level, 1)[0]
    edge = max(float(np.median(line)) for line in (soft[0], soft[-1], soft[:, 0], soft[:, -1]))
    if min(soft.shape) < bead.NARROWEST:
        hidden = level > 0 or stack.min() > 0.1 * stack.max()
        cause = f"it is only {soft.shape[0]} × {soft.shape[1]} pixels"
    elif np.mean(stack == 0) > 0.01 and bead.has_offset(stack[stack != 0]):
        hidden, cause = True, "a part of the frame was set to zero, and the rest has an offset"
    else:  # A pattern may reach the edge, unless it is mostly a glow.
        hidden = edge > 0.08 * soft.max() + noise / 2 and not bead.is_symmetric(stack)
        hidden = hidden and (has_centre or _without_glow(soft, 2).var() < soft.var() / 3)
        cause = "an edge of the frame is much brighter than its darkest part"
    if not hidden:
        return
    warn(
        f"The PSF's background cannot be told from its light: {cause}. Give a frame with an even, dark "
        "margin around the bead, or give the background's level.",
        UserWarning,
    )


def warn_if_brightest_is_dropped(before: np.ndarray, after: np.ndarray, window: tuple[slice, ...]) -> None:
    """A bead that is narrower than a pixel cannot be told from a cosmic ray."""
    if after.max() < before.max():
        _, row, column = np.add(np.unravel_index(before.argmax(), before.shape), [s.start for s in window])
        warn(
            f"The PSF's brightest pixels, at row {row} and column {column}, end too sharply for a bead, and "
            "were dropped as hot pixels or a cosmic ray. If they are the bead, crop the frame to it.",
            UserWarning,
        )


def warn_of_second_bead(psf: np.ndarray, light: np.ndarray, noise: float) -> None:
    """Warn of a spot that a dark gap parts from the brightest. Equal ones side by side are a double helix."""
    plane = bead.smoothed(bead.sharpest_plane(light), 1)
    covered = np.count_nonzero(plane > 0.02 * plane.max() + noise / 2)
    if covered > max(500, plane.size / 4) or bead.is_symmetric(light):
        return  # A pattern has many knots, and a computed PSF no neighbour.
    soft = bead.smoothed(psf, 0.7).max(0, keepdims=True)
    soft -= np.quantile(soft, 0.1)
    for share in (0.04, 0.06, 0.08, 0.12, 0.2, 0.35):
        if (threshold := share * soft.max()) <= noise:
            continue
        first, *others = bead.spots(soft, threshold)
        for other in others:
            distance, ratio = math.dist(first.centre, other.centre), other.light / first.light
            widths = distance / max(first.width, other.width)
            twins = len(others) == 1 and ratio > 0.9 and widths < 3
            # Aberrations give side lobes, but faint and near ones.
            if widths > 1.2 and ratio > 0.05 and other.peak / first.peak > 0.35 / widths and not twins:
                warn(
                    f"The PSF holds a second spot, {distance:.0f} pixels from the first. If that is another "
                    "bead, and no lobe of this one, every result gets a ghost. Crop it away, or record a "
                    "lone bead.",
                    UserWarning,
                )
                return
