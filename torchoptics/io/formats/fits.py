"""FITS, through astropy. Rows stay in the file's order, so that its world coordinates hold."""

import gzip
import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ...core.extras import require
from ...limits import warn
from ..errors import ContentError
from ..image import Image, Pair, Request, bands, check_size, full_scale_of, native, plain_axes
from ..sizes import metres, pair, radians, size

SUFFIXES = (".fits", ".fit", ".fts", ".fits.gz", ".fit.gz")

_BLOCK = 2880
# Cards that describe how the old values were stored, and would be false for new ones.
_STORAGE = "BSCALE BZERO BLANK CHECKSUM DATASUM DATAMIN DATAMAX EXTNAME EXTVER INHERIT"
_PLANE_WCS = re.compile(
    r"(CTYPE|CUNIT|CDELT|CRPIX|CRVAL|CROTA)[12]|(CD|PC|PV)[12]_\d+|[AB]P?_(ORDER|\d+_\d+)"
)
_CELESTIAL = re.compile(r"RA(-|$)|DEC(-|$)|.L(ON|AT)|..L[NT]")
_SPECTRAL = ("WAVE", "AWAV", "LAMBDA")


def read(path: Path, request: Request) -> Image:
    """Read the HDU `index`: by default the one named SCI, or else the first image."""
    max_pixels, index, fill = request
    fits = require("astropy.io.fits", "io")
    with warnings.catch_warnings(), path.open("rb") as file:
        # Real headers bend the standard often; damage to the pixels raises below.
        warnings.simplefilter("ignore", require("astropy.utils.exceptions", "io").AstropyWarning)
        with fits.open(file, memmap=False, do_not_scale_image_data=True) as hdus:
            hdu = _choose(path, hdus, max_pixels, index)
            if not _is_whole(path, hdus[-1].fileinfo()) and index is None:
                raise EOFError("it breaks off; pass index= to read an HDU before the break")
            header = hdu.header.copy()
            if header.get("INHERIT") is True:
                header.extend(hdus[0].header, unique=True)
            stored = native(hdu.data)
        data, scale = _physical(stored, header, fill)
        color = data.ndim > 2 and data.shape[-3] == 3 and _card(header, "CTYPE3") == "RGB"
        z_step = _z_step(header) if data.ndim > 2 else None
        return Image(
            data,
            plain_axes(data.ndim, color, z_step),
            scale,
            pixel_size=_pixel_size(header),
            angular_pixel_size=_angular_pixel_size(header),
            z_step=z_step,
            header=header,
        )


def _choose(path: Path, hdus: Any, max_pixels: int, index: int | str | None) -> Any:
    images = {}
    for number, hdu in enumerate(hdus):
        if hdu.is_image and len(hdu.shape) >= 2 and all(hdu.shape):
            images[number] = hdu
            if index in (None, number) and hdu.name in ("SCI", "PRIMARY"):
                check_size(hdu.shape, max_pixels)  # before a gzipped file is unpacked to find the next HDU
    if not images:
        raise ContentError(
            "no HDU holds an image: the file has only tables or spectra, or is cut short. Use another file."
        )
    wanted = "SCI" if index is None else index.upper() if isinstance(index, str) else index
    matches = [number for number, hdu in images.items() if wanted in (number, hdu.name.upper())]
    first, *others = candidates = matches or list(images)
    listing = ", ".join(f"{number} ({images[number].name})" for number in candidates)
    if not matches and index is not None:
        raise ContentError(f"index={index!r} is no image HDU. Choose from {listing}.")
    if others:  # such as the chips of a mosaic
        warn(f"{path}: only HDU {first} is read, of {listing}. Choose one with index=.", UserWarning)
    hdu = images[first]
    check_size(hdu.shape, max_pixels)
    return hdu


def _is_whole(path: Path, last: dict[str, Any]) -> bool:
    """Whether the file ends with the last HDU that astropy found, which stops at damage without an error.

    Reading to the end also verifies a gzipped file's checksum. The last block may lack its padding.
    """
    with (gzip.open if last["file"].compression else open)(path, "rb") as file:
        file.seek(last["datLoc"] + last["datSpan"] - _BLOCK)
        block, rest = file.read(_BLOCK), file.read(8)
    return bool(block) and not (rest and b"XTENSION".startswith(rest))


def _physical(stored: np.ndarray, header: Any, fill: float | None) -> tuple[np.ndarray, float]:
    """`BZERO + BSCALE * stored` with BLANK pixels marked, and its full scale."""
    gain, zero, blank = header.get("BSCALE", 1), header.get("BZERO", 0), _card(header, "BLANK")
    kind, bits = stored.dtype.kind, 8 * stored.itemsize
    marked = kind != "f" and isinstance(blank, int)
    missing = None
    if marked and any((stored[..., rows, :] == blank).any() for rows in bands(stored.shape)):
        missing = stored == blank
    if gain == 1 and zero == 0:
        data = stored
    elif gain == 1 and kind != "f" and zero == -np.iinfo(stored.dtype).min - (128 if kind == "u" else 0):
        # The standard's way to store unsigned integers, and signed bytes: the top bit is flipped.
        flipped = stored.view(f"u{stored.itemsize}")
        flipped ^= flipped.dtype.type(1 << (bits - 1))
        data = flipped.view(np.int8) if kind == "u" else flipped
    else:
        # float32 only where it rounds by less than 1/64 of a stored step.
        coarse = kind != "f" and abs(zero) + abs(gain) * 2**bits < abs(gain) * 2**18
        data = np.empty(stored.shape, np.float32 if coarse else np.float64)
        for rows in bands(stored.shape):
            data[..., rows, :] = stored[..., rows, :].astype(np.float64) * gain + zero
    scale = full_scale_of(data.dtype)
    if missing is not None:
        if data.dtype.kind != "f":
            limits = np.iinfo(data.dtype)
            if fill is None or not (float(fill).is_integer() and limits.min <= fill <= limits.max):
                data = data.astype(np.result_type(data.dtype, np.float32))
        data[missing] = np.nan if fill is None else fill
    return data, scale


def _card(header: Any, key: str, default: Any = None) -> Any:
    """The value of an optional card, or `default` if it is absent, empty or malformed."""
    try:
        value = header.get(key)
    except require("astropy.io.fits", "io").VerifyError:
        return default
    return default if value is None or value == "" else value


def _wcs_steps(header: Any, angular: bool) -> Pair | None:
    """The length of a step along y and along x in world coordinates, if those are angles (or lengths)."""
    units = []
    for axis in (1, 2):
        kind = str(_card(header, f"CTYPE{axis}", "")).upper()
        unit = _card(header, f"CUNIT{axis}", "deg" if _CELESTIAL.match(kind) else "")
        factor = radians(unit) if angular else metres(unit)
        if factor is None or kind.startswith(_SPECTRAL):
            return None
        units.append(factor)
    cells = [(i, j) for i in (1, 2) for j in (1, 2)]
    try:
        if any(f"CD{i}_{j}" in header for i, j in cells):
            matrix = {(i, j): float(_card(header, f"CD{i}_{j}", 0)) for i, j in cells}
        elif any(key in header for key in ("CDELT1", "CDELT2", "PC1_1", "PC1_2")):
            matrix = {
                (i, j): float(_card(header, f"CDELT{i}", 1)) * float(_card(header, f"PC{i}_{j}", i == j))
                for i, j in cells
            }
        else:
            return None
    except ValueError:
        return None
    y, x = (size(math.hypot(matrix[1, j] * units[0], matrix[2, j] * units[1])) for j in (2, 1))
    return pair(y, x)


def _pixel_size(header: Any) -> Pair | None:
    pitch = pair(size(_card(header, "YPIXSZ"), 1e-6), size(_card(header, "XPIXSZ"), 1e-6))
    return _wcs_steps(header, angular=False) or pitch


def _angular_pixel_size(header: Any) -> Pair | None:
    step = size(_card(header, "PIXSCALE", _card(header, "SECPIX")), radians("arcsec"))
    return _wcs_steps(header, angular=True) or pair(step, step)


def _z_step(header: Any) -> float | None:
    kind = str(_card(header, "CTYPE3", "LINEAR")).upper()
    if kind != "Z" and not (kind == "LINEAR" and _wcs_steps(header, angular=False)):
        return None  # a third axis in nanometres is as likely to be wavelength
    return size(_card(header, "CD3_3", _card(header, "CDELT3")), metres(_card(header, "CUNIT3")))


def write(path: Path, image: Image) -> None:
    """Write a primary HDU, under the image's header if it has one."""
    fits = require("astropy.io.fits", "io")
    header = fits.Header() if image.header is None else image.header.copy(strip=True)
    for key in _STORAGE.split():
        header.remove(key, ignore_missing=True, remove_all=True)
    _calibrate(header, image)
    data = image.data.astype(np.float32) if image.data.dtype in (bool, np.float16) else image.data
    with gzip.open(path, "wb") if path.suffix.lower() == ".gz" else path.open("wb") as file:
        fits.PrimaryHDU(data, header).writeto(file, output_verify="silentfix+ignore")


def _calibrate(header: Any, image: Image) -> None:
    """Make `header` state the image's sizes, touching only what does not state them already."""
    angle, length = image.angular_pixel_size, image.pixel_size
    if angle and angle != _angular_pixel_size(header):
        _set_plane(header, image, (math.degrees(angle[0]), math.degrees(angle[1])), "deg")
    if length and length != _pixel_size(header):
        if _wcs_steps(header, angular=True):
            header["YPIXSZ"], header["XPIXSZ"] = ((step * 1e6, "[um] pixel size") for step in length)
        else:
            _set_plane(header, image, length, "m")
    if image.color:
        header["CTYPE3"] = "RGB"
    elif _card(header, "CTYPE3") == "RGB":
        del header["CTYPE3"]
    elif image.axes.endswith("ZYX") and image.z_step and image.z_step != _z_step(header):
        header.update(CTYPE3="Z", CUNIT3="m", CRPIX3=1.0, CRVAL3=0.0)
        header["CD3_3" if "CD1_1" in header else "CDELT3"] = image.z_step


def _set_plane(header: Any, image: Image, steps: Pair, unit: str) -> None:
    for key in {key for key in header if _PLANE_WCS.fullmatch(key)}:
        header.remove(key, remove_all=True)
    for axis, name in ((1, "X"), (2, "Y")):
        header[f"CTYPE{axis}"] = name
        header[f"CUNIT{axis}"] = unit
        header[f"CD{axis}_{axis}" if "CD3_3" in header else f"CDELT{axis}"] = steps[-axis]
        header[f"CRPIX{axis}"] = image.data.shape[-axis] // 2 + 1.0
        header[f"CRVAL{axis}"] = 0.0
