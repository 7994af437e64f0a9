"""From a recorded image of a point to a PSF that can be used."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.extras import require
from ...core.quantity import POSITIVE, Quantity, number
from ...functional.numeric import both
from . import bead, bead_checks

# A centre that lies this near to a pixel's needs no interpolation.
WHOLE_PIXEL = 0.05


class PreparedPSF(NamedTuple):
    """What `prepare_psf` made.

    Attributes:
        psf: float32, with its centre at `n // 2` on each axis.
        background: The level that was taken off, in the recording's units.
        has_centre: False for a pattern that fills the frame, such as a diffuser's caustic.
        steps: What was done, a phrase for each step.

    >>> spot = torch.exp(-((torch.arange(32.0) - 16) ** 2) / 8)
    >>> prepared = prepare_psf(100 + 900 * torch.outer(spot, spot))
    >>> round(prepared.background), prepared.has_centre, round(float(prepared.psf.sum()), 3)
    (100, True, 1.0)
    """

    psf: Tensor
    background: float
    has_centre: bool
    steps: tuple[str, ...]


def prepare_psf(
    recording: Tensor | np.ndarray,
    *,
    background: bool | float = True,
    centre: bool = True,
    normalize: bool = True,
    zoom: float | Sequence[float] = 1.0,
) -> PreparedPSF:
    """Turn an image or a focal stack of one point, as a camera saved it, into a PSF. This needs SciPy.

    Args:
        recording: `(h, w)` or `(d, h, w)`, of any size, in any units.
        background: True finds the level around the point and takes it off, drops what lies beyond the
            point's light, and smooths the faint parts so that their noise leaves no haze. A number is the
            level to take off. Either way, hot pixels and cosmic rays are dropped, and negative values become
            zero. False leaves the values alone.
        centre: Move the centroid of the bright core to `n // 2`, to a fraction of a pixel. A pattern that
            has no centre stays where it is.
        normalize: Scale the sum to 1.
        zoom: The recording's pixel size over the wanted one, as a number or one for each axis.

    Raises:
        ValueError: The recording is flat, shows only noise or a glow, or holds NaN.

    >>> spot = torch.exp(-((torch.arange(32.0) - 11.5) ** 2) / 8)
    >>> prepared = prepare_psf(100 + 900 * torch.outer(spot, spot))
    >>> prepared.steps
    ('took off a background of 100', 'moved by (4.50, 4.50) pixels', 'scaled to a sum of 1')
    """
    stack, dims = _checked(recording)
    zooms = [1.0] * (3 - dims) + [number("zoom", value, POSITIVE) for value in both(zoom, dims)]
    window = bead.unpadded(stack)
    frame = stack[window]
    noise, level = bead.pixel_noise(frame), bead.darkest_level(frame)
    clean = _is_clean(frame, level)
    recorded = not clean or bead.is_counted(frame)
    mended = bead.without_hot_pixels(frame, level, noise)
    if recorded and (background is not False or centre):
        mended, before = bead.without_tracks(mended, level, noise), mended
        if background is not False:
            bead_checks.warn_if_brightest_is_dropped(before, mended, window)
    light = mended - level
    if background is True or centre:
        bead_checks.check_contrast(light, noise)
    bead_checks.warn_if_saturated(mended if recorded else frame, light, noise)
    found = bead.find_centre(light)

    steps, removed = [], 0.0
    if background is not False:
        own = mended if recorded else frame
        if background is not True:
            removed = number("background", background, Quantity())
            own = own - removed
        elif not clean:
            own, removed = _isolated(light, found, noise, level)
        if recorded and found is not None:
            bead_checks.warn_of_second_bead(own, light, noise)
        if recorded and background is True:
            bead_checks.warn_if_background_is_hidden(frame, level, noise, found is not None)
        stack[window] = own.clip(min=0)
        steps.append(f"took off a background of {removed:.4g}" if removed else "found no background")
    if not stack.sum() > 0:
        raise ValueError(f"The PSF has no light above its background of {removed:g}. Give a lower one.")

    middle = np.array(stack.shape) // 2
    origin = middle.astype(float)
    if centre and found is not None:
        found += [side.start for side in window]
        origin = np.where(np.abs(found - found.round()) < WHOLE_PIXEL, found.round(), found)
        shift = (middle - origin)[-dims:]
        steps.append(f"moved by ({_listed(shift, '.2f')}) pixels" if shift.any() else "found it centred")
    elif centre:
        steps.append("found no centre")
    if (origin != middle).any() or zooms != [1.0] * 3:
        positive = stack.min() >= 0
        for axis in range(3 - dims, 3):
            stack = _resampled(stack, axis, origin[axis], zooms[axis])
        stack = stack.clip(min=0) if positive else stack
    if zooms != [1.0] * 3:
        steps.append(f"resampled by ({_listed(zooms[-dims:], '.3g')})")
    if normalize:
        stack = stack / stack.sum()
        steps.append("scaled to a sum of 1")
    psf = torch.tensor(stack if dims == 3 else stack[0], dtype=torch.float32)
    return PreparedPSF(psf, removed, found is not None, tuple(steps))


def _listed(values: Sequence[float] | np.ndarray, style: str) -> str:
    return ", ".join(format(value, style) for value in values)


def _checked(recording: Tensor | np.ndarray) -> tuple[np.ndarray, int]:
    """The recording as float64 planes, and its number of dimensions."""
    values = recording.numpy(force=True) if isinstance(recording, Tensor) else np.asarray(recording)
    if values.ndim not in (2, 3) or not values.size or values.dtype.kind not in "biuf":
        raise ValueError(f"A PSF is a real (h, w) or (d, h, w) array, got {values.dtype} of {values.shape}.")
    if bad := np.count_nonzero(~np.isfinite(values)):
        raise ValueError(
            f"The PSF has NaN or infinite values in {bad:,} pixels. Fill them, or export it again."
        )
    if values.min() == values.max():
        raise ValueError(f"The PSF is flat: every pixel is {values.flat[0]:g}. Give an image of a bead.")
    return values.astype(np.float64).reshape(-1, *values.shape[-2:]), values.ndim


def _is_clean(stack: np.ndarray, level: float) -> bool:
    """Whether the PSF was computed or prepared before, so that its faintest light is its own."""
    total = stack.sum()
    normalized = abs(total - 1) < 1e-4 and not bead.is_counted(stack) and not bead.has_offset(stack)
    return bool(stack.min() >= -1e-6 * stack.max() and (level * stack.size < 0.02 * total or normalized))


def _isolated(
    light: np.ndarray, centre: np.ndarray | None, noise: float, level: float
) -> tuple[np.ndarray, float]:
    """The point's own light, and the level of what lay under it."""
    if centre is None or min(light.shape[1:]) < bead.NARROWEST:
        return light, level
    disc, rest = bead.surroundings(light, centre)
    return bead.denoised((light - rest) * disc, noise) * disc, level + float(rest.mean())


def _resampled(stack: np.ndarray, axis: int, origin: float, zoom: float) -> np.ndarray:
    """Share the light along `axis` among new pixels, of which the middle one lies at `origin`.

    A spline through the running sum gives the light between any two edges, so that none is lost or gained.
    """
    lit = np.flatnonzero(stack.any(tuple({0, 1, 2} - {axis})))
    reach = math.ceil((max(origin - lit[0], lit[-1] - origin) + 0.5) * zoom - 0.5 - 1e-9)
    edges = origin + (np.arange(-reach, reach + 2) - 0.5) / zoom
    running = np.insert(stack.cumsum(axis), 0, 0, axis)
    old = np.arange(running.shape[axis]) - 0.5
    spline = require("scipy.interpolate", "train").make_interp_spline(
        old, running, k=5 if len(old) > 7 else 1, axis=axis
    )
    return np.diff(spline(edges.clip(lit[0] - 0.5, lit[-1] + 0.5)), axis=axis)
