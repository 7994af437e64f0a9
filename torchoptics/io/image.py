"""The image that every format is read into and written from."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from ..core.extras import require
from .errors import ContentError

Pair = tuple[float, float]

_LUMA = (0.2126, 0.7152, 0.0722)  # ITU-R BT.709
_BAND_VALUES = 2**20
ORIENTATION = 274  # its tag in TIFF and in EXIF

# The attributes of an `Image` that say how it was recorded.
CALIBRATION = (
    "pixel_size",
    "angular_pixel_size",
    "z_step",
    "channel_names",
    "wavelengths",
    "na",
    "immersion_index",
)


class Request(NamedTuple):
    """The options of `read_image`, as each format's reader gets them. `wanted` is its `index`."""

    max_pixels: int
    wanted: int | str | None = None
    fill: float | None = None


@dataclass(frozen=True, eq=False)
class Image:
    """The values of an image file, with their calibration.

    Attributes:
        data: The values, `(..., H, W)`, in the file's type and native byte order.
        axes: A letter for each axis of `data`: `Y`, `X`, `S` (red, green, blue), `Z`, `C` (channel),
            `T` (time) or `Q` (the file does not say).
        full_scale: The value of `data` that `intensity` maps to 1.
        pixel_size: `(y, x)` in metres, or None.
        angular_pixel_size: `(y, x)` in radians, or None.
        z_step: The distance between planes in metres, or None.
        channel_names: A name for each channel, or None. Without a `C` axis there is one channel.
        wavelengths: The wavelength that each channel records, in metres. It is None where the file has
            none, for one channel or for all.
        na: The numerical aperture of the objective, or None.
        immersion_index: The refractive index of its immersion medium, or None.
        alpha: Opacity from 0 to `full_scale`, which broadcasts against `data`, or None.
        header: The `astropy.io.fits.Header` of a FITS image, or None.

    >>> Image(np.array([[0, 51, 255]], np.uint8), "YX", full_scale=255).intensity()
    tensor([[0.0000, 0.2000, 1.0000]])
    """

    data: np.ndarray
    axes: str
    full_scale: float
    pixel_size: Pair | None = field(default=None, kw_only=True)
    angular_pixel_size: Pair | None = field(default=None, kw_only=True)
    z_step: float | None = field(default=None, kw_only=True)
    channel_names: tuple[str, ...] | None = field(default=None, kw_only=True)
    wavelengths: tuple[float | None, ...] | None = field(default=None, kw_only=True)
    na: float | None = field(default=None, kw_only=True)
    immersion_index: float | None = field(default=None, kw_only=True)
    alpha: np.ndarray | None = field(default=None, kw_only=True, repr=False)
    header: Any = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        for name in ("channel_names", "wavelengths"):  # a list that fits other channels would mislabel these
            if (values := getattr(self, name)) is not None:
                object.__setattr__(self, name, tuple(values) if len(values) == self.channels else None)

    @property
    def channels(self) -> int:
        """The length of the `C` axis, or 1 if there is none."""
        return dict(zip(self.axes, self.data.shape, strict=False)).get("C", 1)

    @property
    def color(self) -> bool:
        """Whether axis -3 holds red, green and blue, as opposed to planes of a stack."""
        return self.axes.endswith("SYX")

    def intensity(self, gray: bool = False) -> torch.Tensor:
        """`data / full_scale` as a new float32 tensor; transparent pixels are dark.

        Args:
            gray: Replace the colour axis, if there is one, by the luma. A stack stays a stack.
        """
        data = self.data
        try:
            with np.errstate(over="raise"):
                if gray and self.color:
                    values = np.zeros(data.shape[:-3] + data.shape[-2:], np.float32)
                    for rows in bands(data.shape):
                        values[..., rows, :] = np.einsum("...cyx,c->...yx", data[..., rows, :], _LUMA)
                else:
                    values = np.array(data, dtype=np.float32, order="C")
        except FloatingPointError:
            raise ValueError(
                f"Values from {data.min():g} to {data.max():g} do not fit float32. Rescale `data` first."
            ) from None
        values /= np.float32(self.full_scale)
        if self.alpha is not None:
            alpha = self.alpha[..., 0, :, :] if gray and self.color else self.alpha
            values *= alpha / np.float32(self.full_scale)
        return torch.from_numpy(values)


def bands(shape: tuple[int, ...]) -> Iterator[slice]:
    """Slices of rows, each small enough that temporaries of its size do not matter."""
    height = shape[-2]
    step = max(1, _BAND_VALUES * height // math.prod(shape))
    return (slice(start, min(start + step, height)) for start in range(0, height, step))


def full_scale_of(dtype: np.dtype) -> float:
    """The largest value of an integer type, and 1 for the others."""
    return float(np.iinfo(dtype).max) if dtype.kind in "iu" else 1.0


def plain_axes(ndim: int, color: bool = False, z_step: float | None = None) -> str:
    """The axes of an array whose leading dimensions have no stated meaning, but for colours or a `z_step`."""
    return ("ZYX" if z_step else "SYX" if color else "YX").rjust(ndim, "Q")


def native(data: np.ndarray) -> np.ndarray:
    """`data` in native byte order, swapped in place where it is writable."""
    if not data.flags.writeable:
        return data.astype(data.dtype.newbyteorder("="))
    if not data.dtype.isnative:
        data = data.byteswap(inplace=True)
    return data.view(data.dtype.newbyteorder("="))


def check_size(shape: tuple[int, ...], max_pixels: int) -> None:
    """Refuse an image, by the shape that its header states, if it is empty or too large."""
    count, text = math.prod(shape), " × ".join(map(str, shape))
    if min(shape) <= 0:
        raise ContentError(f"the image is empty ({text}). Export it again.")
    if count > max_pixels:
        raise ContentError(
            f"the image has {count:,} pixels ({text}), past the limit of {max_pixels:,}. "
            f"Crop it, or pass max_pixels={count} if you have the memory."
        )


def check_type(dtype: np.dtype) -> None:
    """Refuse values that are not real numbers."""
    if dtype.kind == "c":
        raise ContentError(
            "the values are complex. Save the intensity, or amplitude and phase as two images."
        )
    if dtype.kind not in "biuf" or dtype.itemsize > 8:
        raise ContentError(f"values of type {dtype} are no image. Save an array of integers or floats.")


def check_finite(data: np.ndarray, fix: str) -> None:
    """Refuse NaN and infinity, and say where the first is."""
    if data.dtype.kind == "f" and not (np.isfinite(data.min()) and np.isfinite(data.max())):
        bad = ~np.isfinite(data)
        first = tuple(map(int, np.unravel_index(bad.argmax(), bad.shape)))
        raise ContentError(
            f"NaN, infinite or blank values in {bad.sum():,} of {bad.size:,} pixels, first at {first}. {fix}"
        )


def exif_orientation(picture: Any) -> Any:
    """The orientation tag of a Pillow image. A PNG's own method would decode the pixels to find it."""
    return require("PIL.Image", "io").Image.getexif(picture).get(ORIENTATION)


def upright(image: Image, orientation: Any) -> Image:
    """Turn `image` as the EXIF or TIFF orientation tag (1 to 8) asks a viewer to."""
    if orientation not in range(2, 9):
        return image
    swap = orientation >= 5
    flips = [axis for axis, codes in ((-2, (3, 4, 7, 8)), (-1, (2, 3, 6, 7))) if orientation in codes]

    def turn(array: np.ndarray) -> np.ndarray:
        return np.flip(array.swapaxes(-1, -2) if swap else array, tuple(flips)).copy()

    def pair(size: Pair | None) -> Pair | None:
        return (size[1], size[0]) if size and swap else size

    return replace(
        image,
        data=turn(image.data),
        alpha=None if image.alpha is None else turn(image.alpha),
        pixel_size=pair(image.pixel_size),
        angular_pixel_size=pair(image.angular_pixel_size),
    )


def apply_palette(indices: np.ndarray, palette: np.ndarray) -> np.ndarray:
    """Look `indices` up in a `(3, N)` palette: `(..., 3, H, W)`, or `(..., H, W)` if it is all gray."""
    if (palette == palette[0]).all():
        return palette[0][indices]
    return np.moveaxis(palette[:, indices], 0, -3)
