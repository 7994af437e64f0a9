"""Finding, reading and writing image files of any supported format."""

import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..core.atomic import atomic_path
from ..core.extras import MissingExtraError
from . import fits, jpeg, npy, png, tiff
from .errors import ContentError, PathLike, existing_file, naming
from .image import Image, Pair, bands, check_type, full_scale_of, plain_axes

MAX_PIXELS = 2**28

_WRITERS: dict[str, Callable[[Path, Image], None]] = {
    **dict.fromkeys((".tif", ".tiff"), tiff.write),
    **dict.fromkeys((".fits", ".fit", ".fts", ".fits.gz", ".fit.gz"), fits.write),
    ".png": png.write,
    ".npy": npy.write,
}
_SUFFIXES = (*_WRITERS, ".jpg", ".jpeg", ".fz")
_SIGNATURES = {
    "PNG": (png.SIGNATURE,),
    "JPEG": (b"\xff\xd8\xff",),
    "TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "FITS": (b"SIMPLE", b"\x1f\x8b"),
    "NPY": (b"\x93NUMPY",),
}
_SYSTEM_FOLDERS = ("__MACOSX", "@eaDir", "$RECYCLE.BIN")


def list_images(folder: PathLike) -> list[Path]:
    """The image files in `folder` and below it, sorted by path, the same on every system.

    Extensions count in either case. Hidden files and folders are left out; links are followed.
    """
    root = Path(folder).expanduser()
    if not root.exists():
        raise FileNotFoundError(
            f"{root}: no such folder. Check the name; the working folder is {Path.cwd()}."
        )
    if not root.is_dir():
        raise ValueError(f"{root}: this is a file. Name the folder that holds the images.")

    def refuse(error: OSError) -> None:
        raise ValueError(f"{error.filename}: cannot be listed ({error.strerror}). Check its permissions.")

    found: list[Path] = []
    seen = set()
    for parent, folders, names in os.walk(root, onerror=refuse, followlinks=True):
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if name[0] != "." and name not in _SYSTEM_FOLDERS)
        found += [Path(parent, name) for name in names if name[0] != "." and name.lower().endswith(_SUFFIXES)]
    if not found:
        raise ValueError(f"{root}: the folder holds no images. Add files ending in {', '.join(_SUFFIXES)}.")
    return sorted(found, key=lambda path: path.parts)


def read_image(
    path: PathLike, *, max_pixels: int = MAX_PIXELS, index: int | str | None = None, fill: float | None = None
) -> Image:
    """Read a PNG, JPEG, TIFF, FITS or NPY file, told apart by content, with its full range.

    Args:
        path: The file.
        max_pixels: An image with more pixels, over all its planes, is refused before it is decoded.
        index: Which of several images: the number of a TIFF series, the number or name of a FITS HDU.
        fill: The value for NaN, infinite and FITS BLANK pixels. By default these are an error.

    Raises:
        FileNotFoundError: There is no such file.
        ValueError: The file is damaged, too large or no image. The message names it.
    """
    file = existing_file(path)
    with naming(file):
        kind = _format_of(file)
        if kind not in ("TIFF", "FITS") and index not in (None, 0):
            raise ContentError(f"a {kind} file holds one image. Leave index={index!r} out.")
        try:
            if kind == "FITS":
                image = fits.read(file, max_pixels, index, fill)
            elif kind == "TIFF":
                image = tiff.read(file, max_pixels, index)
            else:
                image = {"PNG": png.read, "JPEG": jpeg.read, "NPY": npy.read}[kind](file, max_pixels)
        except (ContentError, MissingExtraError, MemoryError):
            raise
        except Exception as error:  # the decoders raise nearly every type on a damaged file
            raise ContentError(
                f"this {kind} file is corrupt or cut short ({error}). Copy or export it again, or remove it."
            ) from error
        if fill is None:
            _check_finite(image.data, "Mend the file, or pass fill= with a value for them.")
        elif image.data.dtype.kind == "f":
            for rows in bands(image.data.shape):
                band = image.data[..., rows, :]
                band[~np.isfinite(band)] = fill
    return image


def _format_of(file: Path) -> str:
    with file.open("rb") as stream:
        start = stream.read(16)
    for kind, signatures in _SIGNATURES.items():
        if start.startswith(signatures):
            return kind
    cause = (
        f"it starts with {start!r}, so it is corrupt or of another format" if start else "the file is empty"
    )
    raise ContentError(f"{cause}. Export it again as one of {', '.join(_SIGNATURES)}, or remove it.")


def _check_finite(data: np.ndarray, fix: str) -> None:
    if data.dtype.kind == "f" and not (np.isfinite(data.min()) and np.isfinite(data.max())):
        bad = ~np.isfinite(data)
        first = tuple(map(int, np.unravel_index(bad.argmax(), bad.shape)))
        raise ContentError(
            f"NaN, infinite or blank values in {bad.sum():,} of {bad.size:,} pixels, first at {first}. {fix}"
        )


def write_image(
    path: PathLike,
    data: np.ndarray | torch.Tensor,
    *,
    pixel_size: float | Sequence[float] | None = None,
    angular_pixel_size: float | Sequence[float] | None = None,
    z_step: float | None = None,
    color: bool | None = None,
    like: Image | None = None,
) -> None:
    """Write `(..., H, W)` values as TIFF, FITS, PNG or NPY, by extension, replacing the file atomically.

    TIFF, FITS and NPY keep the values as they are. PNG takes integers from 0 to 65535, or floats from
    0 to 1, which it stores in 16 bits. What does not fit is an error, never clipped.

    Args:
        path: The file. Missing folders are made.
        data: The values.
        pixel_size: A number or a `(y, x)` pair, in metres.
        angular_pixel_size: Likewise, in radians.
        z_step: The distance between planes, in metres.
        color: Whether axis -3 is red, green and blue. By default as in `like`, and true for three
            planes in a PNG.
        like: An image of the same height and width. It supplies the arguments left out, the names of
            the axes and, from FITS to FITS, the header.
    """
    file = Path(path).expanduser()
    with naming(file):
        writer = next((write for end, write in _WRITERS.items() if file.name.lower().endswith(end)), None)
        if writer is None:
            raise ContentError(f"this extension cannot be written. Use one of {', '.join(_WRITERS)}.")
        values = _as_array(data)
        if like is None:
            like = Image(values, plain_axes(values.ndim), 1.0)
        elif like.data.shape[-2:] != values.shape[-2:]:
            raise ContentError(
                f"`like` is {like.data.shape[-2:]} pixels and the data {values.shape[-2:]}, so its "
                "calibration may not hold. Pass pixel_size= instead of like=."
            )
        triple = values.shape[-3:-2] == (3,)
        if color and not triple:
            raise ContentError(
                f"color=True needs the shape (..., 3, H, W), not {values.shape}. Move the axis."
            )
        if color is None:
            color = triple and (like.color or writer is png.write)
        step = _steps("z_step", z_step, 1)
        axes = _axes(values.shape, color, like, step is not None)
        image = Image(
            values,
            axes,
            full_scale_of(values.dtype),
            pixel_size=_steps("pixel_size", pixel_size, 2) or like.pixel_size,
            angular_pixel_size=_steps("angular_pixel_size", angular_pixel_size, 2) or like.angular_pixel_size,
            z_step=step[0] if step else like.z_step,
            header=like.header,
        )
        if file.is_dir():
            raise ContentError("this is a folder. Name a file.")
        try:
            with atomic_path(file) as draft:
                writer(draft, image)
        except OSError as error:  # it names the draft, or no file at all
            reason = f"{error.strerror or error}. Check the free space and permissions for"
            raise OSError(error.errno, reason, str(file)) from error


def _as_array(data: Any) -> np.ndarray:
    if isinstance(data, torch.Tensor):
        data = (data.float() if data.dtype == torch.bfloat16 else data).numpy(force=True)
    if np.ma.is_masked(data):
        raise ContentError("the array has masked pixels. Give them a value with `data.filled(...)`.")
    values = np.asarray(data)
    check_type(values.dtype)
    if values.ndim < 2 or not values.size:
        raise ContentError(f"an array of shape {values.shape} is no image. Pass one of shape (..., H, W).")
    _check_finite(values, "Nothing was written; replace them first.")
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def _steps(name: str, value: Any, most: int) -> Pair | None:
    """The first and last of up to `most` positive numbers."""
    if value is None:
        return None
    try:
        steps = [float(step) for step in np.ravel(value.tolist() if hasattr(value, "tolist") else value)]
    except (TypeError, ValueError):
        steps = []
    if not 1 <= len(steps) <= most or not all(0 < step < math.inf for step in steps):
        wanted = "a positive number" + (" or a (y, x) pair of them" if most == 2 else "")
        raise ContentError(f"{name}={value!r} is no size. Pass {wanted}.")
    return steps[0], steps[-1]


def _axes(shape: tuple[int, ...], color: bool, like: Image, stepped: bool) -> str:
    """The names of the axes: those of `like` if its planes match, with a Z if a step was given."""
    tail = "SYX" if color else "YX"
    lead = "Q" * (len(shape) - len(tail))
    if like.data.shape[: -3 if like.color else -2] == shape[: len(lead)]:
        lead = like.axes[: len(lead)]
    if stepped and lead and "Z" not in lead:
        lead = lead[:-1] + "Z"
    return lead + tail
