"""Telling the light of a recorded point from the offset and the noise around it.

Arrays are NumPy's, `(planes, rows, columns)`; an image has one plane.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from ...core.extras import require

# A narrower kernel has no rim on which a background could be seen.
NARROWEST = 9
# The core of a PSF is what is brighter than this share of its peak.
CORE = 0.2
SIGNIFICANT = 3.0


class LightPatch(NamedTuple):
    """A patch of light. Its width is that of a disc as large as its brighter half."""

    light: float
    peak: float
    centre: tuple[float, ...]
    width: float


def _ndimage() -> Any:
    return require("scipy.ndimage", "train")


def smoothed(stack: np.ndarray, width: float) -> np.ndarray:
    """Each plane under a Gaussian whose standard deviation is `width` pixels."""
    return _ndimage().gaussian_filter(stack, (0, width, width))


def spread(values: np.ndarray) -> float:
    """A standard deviation that outliers do not move."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def pixel_noise(stack: np.ndarray) -> float:
    """The noise of a typical pixel, from mixed second differences, in which smooth light cancels."""
    if min(stack.shape[1:]) < NARROWEST:
        return 0.0
    return spread(np.diff(np.diff(stack, 2, axis=1), 2, axis=2)) / 6


def stands_out(light: np.ndarray, noise: float) -> bool:
    """Whether anything is brighter than noise would be."""
    return bool(abs(smoothed(light - np.median(light), 1).max()) >= 1.8 * noise)


def sharpest_plane(stack: np.ndarray) -> np.ndarray:
    """The plane that holds the peak, as a stack of one."""
    return stack[None, smoothed(stack, 1).max((1, 2)).argmax()]


def is_symmetric(values: np.ndarray) -> bool:
    """Whether a half turn or a swap of rows and columns changes nothing, which rules out noise."""
    planes = np.atleast_2d(values)
    odd = planes[..., 1 - planes.shape[-2] % 2 :, 1 - planes.shape[-1] % 2 :]
    turned = any(np.array_equal(part, part[..., ::-1, ::-1]) for part in (planes, odd))
    return turned or np.array_equal(planes, planes.swapaxes(-1, -2))


def is_counted(values: np.ndarray) -> bool:
    """Whether these are a camera's counts, at any scale: they rise in equal steps, and have no symmetry."""
    gaps = np.diff(np.unique(values)[:16])
    if len(gaps) < 8 or gaps.min() < 1e-6 * values.max() or is_symmetric(values):
        return False
    steps = gaps / (1 if (gaps == gaps.round()).all() else gaps.min())
    return bool(np.abs(steps - steps.round()).max() < 0.02)


def _step(values: np.ndarray) -> float:
    return float(np.diff(np.unique(values)).min(initial=np.inf))


def has_offset(values: np.ndarray) -> bool:
    """Whether the faintest values lie on a floor above zero. The wings of a computed PSF keep falling."""
    share, fewest = (0.5, 49) if is_symmetric(values) else (0.3, 25)  # Symmetry alone makes values equal.
    low, higher = np.quantile(values, [0.05, share])
    rise = higher - low
    if values.size < fewest or low <= 2.5 * _step(values) or rise > (values.max() - low) / 10:
        return False
    if rise < (low if is_counted(values) else low / 12):
        return True
    # Smoothing levels a noisy floor, and leaves a slope as it is.
    wide = values.ndim == 3 and min(values.shape[1:]) >= 2 * NARROWEST
    return wide and bool(np.ptp(np.quantile(smoothed(values, 2), [0.05, 0.3])) < rise / 4)


def unpadded(stack: np.ndarray) -> tuple[slice, ...]:
    """The part that a camera recorded, if zeros were put around it, or else the whole."""
    (box,) = _ndimage().find_objects((stack != 0).astype(np.uint8))
    inside = stack[box]
    if inside.size < stack.size and has_offset(inside):
        return tuple(box)
    return tuple(slice(0, length) for length in stack.shape)


def darkest_level(stack: np.ndarray) -> float:
    """The level of the darkest patches. Some rows choose them and others measure, which avoids a bias."""
    if min(stack.shape[1:]) < NARROWEST:
        return float(np.quantile(stack, 0.1)) if has_offset(stack) else 0.0
    side = max(2, min(stack.shape[1:]) // 16 * 2)
    rows, columns = (length // side for length in stack.shape[1:])
    patches = stack[:, : rows * side, : columns * side].reshape(-1, rows, side, columns, side)
    choosing, measuring = (patches[:, :, start::2].mean((2, 4)).ravel() for start in (0, 1))
    darkest = np.argsort(choosing, kind="stable")[: max(4, len(choosing) // (10 * len(stack)))]
    return float(np.median(measuring[darkest]))


def brightest_regions(light: np.ndarray, threshold: float, share: float = 1.0) -> np.ndarray:
    """The connected regions above `threshold` that hold at least `share` of the brightest one's light."""
    labels, _ = _ndimage().label(light > threshold, np.ones((3, 3, 3)))
    totals = np.bincount(labels.ravel(), light.ravel())
    totals[0] = 0
    return (totals >= share * totals.max())[labels] & (labels > 0)


def spots(light: np.ndarray, threshold: float) -> list[LightPatch]:
    """The connected regions above `threshold` that rise to twice that, the one with most light first."""
    labels, _ = _ndimage().label(light > threshold, np.ones((3, 3, 3)))
    boxes, found = _ndimage().find_objects(labels), []
    for label in np.unique(labels[light > 2 * threshold]):
        box = boxes[label - 1]
        own = light[box] * (labels[box] == label)
        width = 2 * math.sqrt(np.count_nonzero(own > own.max() / 2) / math.pi)
        found.append(LightPatch(own.sum(), own.max(), tuple(_centroid(own) + [s.start for s in box]), width))
    return sorted(found, reverse=True)


def without_hot_pixels(stack: np.ndarray, level: float, noise: float) -> np.ndarray:
    """Replace pixels that stand far above all their neighbours in the plane, as no image of a point does."""
    if not noise:
        return stack
    ring = np.array([[[1, 1, 1], [1, 0, 1], [1, 1, 1]]], bool)
    around = _ndimage().maximum_filter(stack, footprint=ring, mode="mirror")
    hot = stack - level > 20 * np.maximum(around - level, noise)
    return np.where(hot, around, stack)


def without_tracks(stack: np.ndarray, level: float, noise: float) -> np.ndarray:
    """Replace hot clusters and cosmic rays, up to three pixels wide, if that leaves a point elsewhere."""
    noise = noise or _step(stack)  # A photon counter's dark pixels have no noise.
    light = mended = stack - level
    for _ in range(3):  # A bent track wears away from its ends.
        before = mended
        for width, axis in itertools.product((1, 2, 3), (1, 2)):
            mended = _without_ridges(mended, axis, width, noise)
        if np.array_equal(mended, before):
            break
    if not (hot := mended < light).any():
        return stack
    # The core of a sharp PSF can be as steep, but its first ring holds over a hundredth of its peak.
    hot &= _highest_nearby(mended) < np.maximum(_highest_nearby(light) / 100, 4 * noise)
    mended = np.where(hot, mended, light)
    peak = smoothed(mended, 1).argmax()
    if _highest_nearby(hot.any(0, keepdims=True)).flat[peak % hot[0].size] or not stands_out(mended, noise):
        return stack
    return stack if find_centre(mended) is None else np.where(hot, mended + level, stack)


def _highest_nearby(stack: np.ndarray) -> np.ndarray:
    return _ndimage().maximum_filter(stack, (1, 7, 7))


def _without_ridges(light: np.ndarray, axis: int, width: int, noise: float) -> np.ndarray:
    """Lower each run of `width` pixels along `axis` that is far brighter than what lies at both its ends."""
    lines = np.pad(np.moveaxis(light, axis, -1), ((0, 0), (0, 0), (1, 1)))
    shifted = [lines[..., k : max(lines.shape[-1] - width - 1, 0) + k] for k in range(width + 2)]
    ends = np.maximum(shifted[0], shifted[-1])
    hot = np.minimum.reduce(shifted[1:-1]) > 20 * np.maximum(ends, noise)
    for pixels in shifted[1:-1]:
        pixels[hot] = ends[hot]
    return np.moveaxis(lines[..., 1:-1], -1, axis)


def find_centre(light: np.ndarray) -> np.ndarray | None:
    """The centroid of the core, or None for a pattern of fine lines that covers much of the frame."""
    soft = smoothed(light, 0.7)
    threshold = CORE * soft.max()
    lit = np.nonzero(soft.max(0) > threshold)
    extent = np.array([np.ptp(places) + 1 for places in lit])
    filled = np.count_nonzero(soft.max(0) > soft.max() / 2) / extent.prod()
    pieces = _ndimage().label(soft.max(0) > soft.max() / 2)[1]
    if (extent > 0.4 * np.array(light.shape[1:])).all() and filled < 0.15 and pieces > 8:
        return None
    core = brightest_regions(soft, threshold)
    # Another lobe of the same PSF lies near. Another bead mostly does not.
    reach = 3 * max(np.ptp(places) + 1 for places in np.nonzero(core)[1:])
    core |= brightest_regions(soft, threshold, 0.3) & (_radii(light, _centroid(soft * core)) < reach)
    return _centroid((soft - threshold) * core)


def _centroid(light: np.ndarray) -> np.ndarray:
    return np.array(_ndimage().center_of_mass(light))


def _radii(stack: np.ndarray, centre: np.ndarray) -> np.ndarray:
    y, x = np.ogrid[: stack.shape[1], : stack.shape[2]]
    return np.hypot(y - centre[1], x - centre[2])


def surroundings(light: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The disc that holds the point's light, and what is left of the background around it in each plane.

    The light ends where it sinks into the noise and the unevenness of the frame's outer half. If that leaves
    no ring of background to see, the disc is the frame.
    """
    radii, soft = _radii(light, centre), smoothed(light, 2)
    outer = soft[:, radii >= np.median(radii)]
    soft -= np.median(outer, axis=1)[:, None, None]
    threshold = max(SIGNIFICANT * float(np.median([spread(plane) for plane in outer])), 1e-5 * soft.max())
    lit = brightest_regions(soft * (radii < np.median(radii)), threshold, 0.3).any(0)
    # Rings of which little is lit cross a stain or a neighbour, and not the PSF.
    rings = radii.astype(int).ravel()
    counts = np.bincount(rings, lit.ravel())
    radius = 1.5 * np.flatnonzero(counts >= 0.25 * np.bincount(rings).clip(1)).max(initial=0) + 3
    ring = (radii > radius) & (radii <= 1.3 * radius + 3)
    if np.count_nonzero(ring) < 100:
        return np.ones_like(ring), np.zeros((len(light), 1, 1))
    around = light[:, ring]
    middle, limit = np.median(around, axis=1, keepdims=True), 4 * spread(around) or np.inf
    levels = around.clip(middle - limit, middle + limit).mean(1)
    # Far from focus the point's own light may reach the ring, so no level lies much above that at focus.
    error = spread(around) / math.sqrt(around.shape[1])
    levels = levels.clip(max=levels[round(centre[0])] + 2 * error)
    levels = np.where(np.abs(levels - np.median(levels)) < 3 * error, np.median(levels), levels)
    return radii <= radius, levels[:, None, None]


def denoised(light: np.ndarray, noise: float) -> np.ndarray:
    """Smooth faint light until it stands out of the noise.

    Merely cutting off negative values would leave a haze of 0.4 times the noise, which over a frame can hold
    more light than the point.
    """
    result, rest = np.zeros_like(light), light
    for width in (0, 1, 2, 4):
        limit = 2 * noise / max(1, 2 * math.sqrt(math.pi) * width)
        clear = smoothed(light, max(1, 2 * width)) > limit
        result, rest = result + smoothed(rest * clear, width), rest * ~clear
    return result + smoothed(rest, 8)
