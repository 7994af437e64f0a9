"""The PSFs that a command is given: a recorded bead, the fit of `retrieve`, or an objective's numbers."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from torchoptics import Grid
from torchoptics import functional as F
from torchoptics.focus import FocusPSF, FreeDipole
from torchoptics.inverse import PreparedPSF, prepare_psf
from torchoptics.io import Image, read_image, read_yaml

from ..errors import UserError, flag, positive_number, whole_number
from .channels import ChannelLayout, depth_axis

Pair = tuple[float, float]
# Pixel sizes that differ by less are the same.
SAME_SIZE = 0.01
# A computed PSF ends this many pixels from its centre.
FURTHEST = 48


class PSF(NamedTuple):
    """The PSF of one channel: as it came, as it is used, and the size of its pixels then, if known."""

    recording: np.ndarray
    prepared: PreparedPSF
    pixel_size: Pair | None
    z_step: float | None = None


class MissingPSFError(UserError):
    """The path of a PSF leads to nothing."""


def read_psf(path: Any, pixel_size: Any = None, z_step: Any = None) -> Image:
    """The image of a point in a file, or in a folder that `retrieve` wrote. Sizes replace the file's own."""
    if path is None or not (place := Path(str(path)).expanduser()).exists():
        raise MissingPSFError(
            f"there is no PSF '{path}'. Name the image of a bead, or a folder from `retrieve`."
        )
    if (place / "psf.tif").is_file():
        image = read_image(place / "psf.tif")
    elif (place / "pupil.npy").is_file():  # Early folders hold only the fit to the whole input.
        config = read_yaml(place / "config.yaml")
        sizes = {
            "pixel_size": as_pair("pixel_size", config.get("pixel_size")),
            "z_step": config.get("z_step"),
        }
        image = replace(read_image(place / "fit.npy"), **sizes)
    elif (place / "metrics.json").is_file():
        raise UserError(f"{place} holds no PSF. Name a folder in which `retrieve` fitted a pupil to a bead.")
    else:
        try:
            image = read_image(place, fill=math.nan)
        except ValueError as error:
            raise UserError(f"the PSF cannot be used. {error}") from error
    if bad := np.count_nonzero(~np.isfinite(image.data)):
        raise UserError(
            f"the PSF {place} has NaN, infinite or blank values in {bad:,} of {image.data.size:,} pixels. "
            "Export it again, or replace them in the file by the mean of their neighbours."
        )
    return with_sizes(image, pixel_size, z_step)


def as_pair(name: str, size: Any) -> Pair | None:
    """A number or `[y, x]` as a pair."""
    if size is None:
        return None
    y, x = size if isinstance(size, list | tuple) and len(size) == 2 else (size, size)
    return positive_number(name, y), positive_number(name, x)


def with_sizes(image: Image, pixel_size: Any, z_step: Any) -> Image:
    """`image` with the sizes that are given in place of its own."""
    step = image.z_step if z_step is None else positive_number("z_step", z_step)
    return replace(image, pixel_size=as_pair("pixel_size", pixel_size) or image.pixel_size, z_step=step)


def prepared_psfs(
    image: Image,
    dims: int,
    pixel_size: Pair | None,
    z_step: float | None,
    *,
    plane: Any = None,
    resample: bool = True,
    advice: str = "Give psf_pixel_size= or psf_z_step=, in metres",
    **steps: Any,
) -> list[PSF]:
    """The PSF of each channel of `image`, for data of `dims` dimensions and of these sizes.

    Of a focal stack, images get the sharpest plane, or the one numbered `plane`. `steps` go to `prepare_psf`.
    `advice` tells the user how to give a size that the file lacks.
    """
    depth = depth_axis(image, insist=True)
    if dims == 3 and depth is None:
        raise UserError(
            f"a volume needs a focal stack as its PSF, and this one has shape {image.data.shape}."
        )
    have, want = (image.z_step, *(image.pixel_size or [None] * 2)), (z_step, *(pixel_size or [None] * 2))
    zoom = [a / b if a and b and abs(a / b - 1) > SAME_SIZE else 1.0 for a, b in zip(have, want, strict=True)]
    if not flag("resample", resample):
        zoom = [1.0] * 3
    elif not all(0.1 <= factor <= 10 for factor in zoom[-dims:]):
        raise UserError(
            f"the PSF has voxels of {have} m (z, y, x) and the images {want}, so one of them is mislabelled. "
            "Give the right sizes, or switch resampling off."
        )
    sizes = {"z step": (have[0], want[0] if dims == 3 else None), "pixel size": (have[1], want[1])}
    unknown = " or ".join(name for name, (own, wanted) in sizes.items() if resample and wanted and not own)
    notes = [f"states no {unknown}: not resampled"] if unknown else []
    if unknown:
        warnings.warn(
            f"The PSF's file states no {unknown}, so it is taken to have the images' and is not resampled to "
            f"it. {advice}, or switch resampling off if they are the same.",
            stacklevel=1,
        )
    psfs = []
    for channel in ChannelLayout(depth).split(image.data, image.axes):
        points = channel.reshape(-1, *channel.shape[-2 - (depth is not None) :])
        recording, done = points[0] if len(points) == 1 else points.mean(0), []
        if recording.ndim > dims:
            index = _plane(recording, plane)
            recording, done = recording[index], [f"took plane {index} of {len(recording)}"]
        prepared = prepare_psf(recording, zoom=zoom[-dims:], **steps)
        prepared = prepared._replace(steps=(*done, *prepared.steps, *notes))
        psfs.append(PSF(recording, prepared, pixel_size or image.pixel_size, z_step or image.z_step))
    return psfs


def _plane(stack: np.ndarray, given: Any) -> int:
    if given is None:
        return int(gaussian_filter(stack.astype(np.float32), (0, 1, 1)).max((1, 2)).argmax())
    if whole_number("plane", given, 0) >= len(stack):
        raise UserError(f"plane={given} is not in a PSF of {len(stack)} planes, which count from 0.")
    return int(given)


def computed_psf(image: Image, wavelength: float, na: float, index: float | None, planes: int | None) -> PSF:
    """The PSF of an ideal widefield objective on the pixels of `image`, for a stack of so many `planes`."""
    if image.pixel_size is None or (planes and image.z_step is None):
        missing = "pixel_size" if image.pixel_size is None else "z_step"
        raise UserError(
            f"the file states no {missing}, which a computed PSF needs. Add {missing}=, in metres."
        )
    if index is None:
        index = 1.0 if na < 1 else 1.33 if na < 1.28 else 1.515
        warnings.warn(
            f"For na={na:g} the immersion index is taken as {index:g}. Set immersion_index.", stacklevel=1
        )
    pixel, step = min(image.pixel_size), image.z_step or 1.0
    depth = min(planes - 1, math.ceil(8 * wavelength * index / na**2 / step)) if planes else 0
    cone = depth * step * na / math.sqrt(max(index**2 - na**2, 0.05))
    size = 2 * min(math.ceil((cone + 6 * wavelength / na) / pixel), FURTHEST) + 1
    fine = min(2 * math.ceil(2 * max(image.pixel_size) * na / wavelength) + 1, 31)  # Samples across a pixel.
    grid = Grid(size * fine, (image.pixel_size[0] / fine, image.pixel_size[1] / fine))
    z = [step * k for k in range(-depth, depth + 1)]
    light = FocusPSF(grid, wavelength, na, immersion_index=index, z=z, polarization=FreeDipole())()
    psf = F.pixel_average(light, fine).clamp(min=0)
    psf = psf / psf.sum() if planes else psf[0] / psf.sum()
    done = f"computed for a widefield objective of NA {na:g} at {wavelength * 1e9:.0f} nm"
    return PSF(psf.numpy(), PreparedPSF(psf, 0.0, True, (done,)), image.pixel_size)
