"""Reading TIFF, through tifffile and imagecodecs, with ImageJ and OME calibration."""

import json
import math
import re
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.extras import require
from ..errors import ContentError
from ..image import ORIENTATION, Image, Request, apply_palette, check_size, check_type, full_scale_of, upright
from ..sizes import INCH, from_notes, from_resolution, metres, pair, size
from . import ome

_MIN_IS_WHITE, _MIN_IS_BLACK, _RGB, _PALETTE, _YCBCR = 0, 1, 2, 3, 6
_RAW_SENSOR = (32803, 34892)
_JPEG = (6, 7)
_PREMULTIPLIED, _STRAIGHT = 1, 2
_RESOLUTION_UNITS = {2: INCH, 3: 1e-2, 4: 1e-3, 5: 1e-6}
_DNG_VERSION, _CR2_SLICES = 50706, 50752
_UUID = re.compile(r"<(\w+:)?UUID\b[^>]*?(/>|>[^<]*</(\w+:)?UUID>)")
# Description keys for what the standard tags cannot hold.
EXACT_KEYS = {"pixel_size": "pixel_size_yx_m", "angular_pixel_size": "pixel_size_yx_rad"}
OPTICS_KEY = "optics_json"


def read(path: Path, request: Request) -> Image:
    """Read the series `index`: by default the only one, or all as a stack if they are alike."""
    tifffile, (max_pixels, index, _) = require("tifffile", "io"), request
    with tifffile.TiffFile(path) as file:
        xml = file.ome_metadata
        # tifffile calls a file uniform after a look at four pages, and then decodes all as it does the first.
        mixed = not (xml or file.is_shaped or file.is_imagej) and len({page.hash for page in file.pages}) > 1
    # One file of a multi-file set stands for its own planes, not for those of its neighbours.
    shared = xml and ("BinaryOnly" in xml or len(set(re.findall(r'FileName="([^"]*)"', xml))) > 1)
    kinds: dict[str, Any] = {"is_ome": False if shared else None, "is_uniform": False if mixed else None}
    if xml and not shared:  # the planes are in this file, whatever name it had when it was written
        kinds["omexml"] = _UUID.sub("", xml)
    with tifffile.TiffFile(path, is_mmstack=False, is_ndtiff=False, **kinds) as file:
        if index is None:
            _refuse_camera_raw(file)
        chosen = _choose(file, index)
        first, page = chosen[0], chosen[0].keyframe
        shape, axes = tuple(first.shape), first.axes
        if len(chosen) > 1:
            shape, axes = (len(chosen), *shape), "Q" + axes
        color = page.photometric in (_RGB, _YCBCR)
        check_size(
            tuple(n for n, axis in zip(shape, axes, strict=True) if axis != "S" or not color), max_pixels
        )
        if page.is_tiled:
            check_size((page.tilelength, page.tilewidth), max(max_pixels, 2**24))
        check_type(first.dtype)
        _check_whole(file, chosen)
        data = np.empty(shape, first.dtype.newbyteorder("="))
        for series, out in zip(chosen, data.reshape(len(chosen), *first.shape), strict=True):
            _decode(series, out)
        image = _interpret(data, axes, page, file)
        sizes = _shared_sizes(file, chosen, xml)
        return upright(replace(image, **sizes), page.tags.valueof(ORIENTATION))


def _refuse_camera_raw(file: Any) -> None:
    """The first image of a raw file is a preview, and the sensor's own is not yet a picture."""
    sensor = [n for n, item in enumerate(file.series) if item.keyframe.photometric in _RAW_SENSOR]
    if sensor or any(
        tag in item.keyframe.tags for item in file.series for tag in (_DNG_VERSION, _CR2_SLICES)
    ):
        bare = f", or pass index={sensor[0]} for the sensor's values as they are stored" if sensor else ""
        raise ContentError(
            "this is a camera raw file, which holds a thumbnail and a mosaic of colours above a black level. "
            f"Develop it into a linear 16-bit TIFF{bare}."
        )


def _choose(file: Any, index: int | str | None) -> list[Any]:
    series = file.series
    if not series:
        raise EOFError("it holds no image")
    listing = ", ".join(f"{number} ({item.dtype} {item.shape})" for number, item in enumerate(series))
    if index is not None:
        if index not in range(len(series)):
            raise ContentError(f"index={index!r} is no image of this file. Choose from {listing}.")
        return [series[index]]
    if len(series) > 1 and series[0].kind == "generic":
        # Grouped by how they are stored, which loses their order.
        pages = sorted((page for item in series for page in item), key=lambda page: page.treeindex)
        series = [require("tifffile", "io").TiffPageSeries([page]) for page in pages]
    full = [item for item in series if not item.keyframe.is_reduced] or series[:1]
    if len({(item.shape, item.axes, item.dtype, item.keyframe.photometric) for item in full}) > 1:
        raise ContentError(f"it holds different images: {listing}. Choose one with index=, or save it alone.")
    return full


def _check_whole(file: Any, chosen: list[Any]) -> None:
    """Raise where tifffile would only log the damage, and return fewer planes or black ones."""
    handle, layout = file.filehandle, file.tiff
    handle.seek(file.pages.next_page_offset)
    if struct.unpack(layout.offsetformat, handle.read(layout.offsetsize))[0]:
        raise EOFError(f"the pages after the first {len(file.pages)} are missing")
    stated = (file.imagej_metadata or {}).get("images", 1)
    found = sum(item.size // item.keyframe.size for item in file.series)
    if found * chosen[0].keyframe.shaped[0] < stated:
        raise EOFError(f"it has {found} of its {stated} planes")
    for series in chosen:
        for page in [series.keyframe] if series.dataoffset is not None else series:
            if page is None:
                raise EOFError("some planes that its metadata lists are missing")
            ends = [start + count for start, count in zip(page.dataoffsets, page.databytecounts, strict=True)]
            if len(ends) < math.prod(page.keyframe.chunked) or not all(page.databytecounts):
                raise EOFError("some pixels were never written")
            if max(ends) > page.parent.filehandle.size:
                raise EOFError("it ends early")


def _decode(series: Any, out: np.ndarray) -> None:
    key = series.keyframe
    if key.compression != 1 or key.bitspersample not in (1, 8, 16, 32, 64):
        require("imagecodecs", "io")
    if key.compression not in require("tifffile", "io").TIFF.DECOMPRESSORS:
        name = getattr(key.compression, "name", key.compression)
        raise ContentError(f"its compression ({name}) cannot be decoded. Export it uncompressed.")
    result = series.asarray(out=out, maxworkers=1, buffersize=2**22)
    if not np.may_share_memory(result, out):
        out[...] = result.reshape(out.shape)


def _interpret(data: np.ndarray, axes: str, page: Any, file: Any) -> Image:
    """Put the samples before the rows, and give them the meaning that the photometric tag states."""
    photometric, bits = page.photometric, page.bitspersample
    if photometric == _YCBCR and page.compression in _JPEG:
        photometric = _RGB  # the JPEG decoder has converted it
    if photometric not in (_MIN_IS_WHITE, _MIN_IS_BLACK, _RGB, _PALETTE, *_RAW_SENSOR):
        name = getattr(photometric, "name", photometric)
        raise ContentError(f"its colour space ({name}) is neither gray nor RGB. Convert it to one of these.")
    if "Y" not in axes or "X" not in axes:
        raise ContentError(f"an array of shape {data.shape} is no image. Save one of shape (..., H, W).")
    last = [axes.index(axis) for axis in "SYX" if axis in axes]
    data = np.moveaxis(data, last, range(-len(last), 0))
    lead = "".join(axis if axis in "ZCT" else "Q" for axis in axes if axis not in "SYX")
    scale = 2.0**bits - 1 if data.dtype.kind == "u" and isinstance(bits, int) else full_scale_of(data.dtype)
    alpha, tail = None, "YX"
    if "S" in axes:
        colors, extra = 3 if photometric == _RGB else 1, tuple(page.extrasamples)
        # tifffile labels any array of four planes as RGBA unless it is told otherwise.
        guessed = file.is_shaped and page.planarconfig == 2
        if extra in ((_PREMULTIPLIED,), (_STRAIGHT,)) and not guessed:
            alpha = data[..., colors:, :, :] if extra == (_STRAIGHT,) else None
            data = data[..., :colors, :, :]
        if data.shape[-3] == 1:
            data, alpha = data[..., 0, :, :], None if alpha is None else alpha[..., 0, :, :]
        else:
            tail = "SYX" if data.shape[-3] == colors else "CYX"
    line = [(file.imagej_metadata or {}).get(key) for key in ("cf", "c0", "c1")]
    if data.dtype == np.uint16 and line == [0, -32768, 1]:  # how ImageJ stores signed 16-bit values
        data ^= np.uint16(0x8000)
        data, scale = data.view(np.int16), 32767.0
    # In ImageJ a lookup table, inverted or coloured, is only a way to show the measured values.
    if photometric == _PALETTE and not file.is_imagej:
        palette = page.colormap
        if palette.max() < 256:  # some writers fill the 16-bit table with 8-bit values
            palette = palette.astype(np.uint8)
        looked_up = apply_palette(data.view(np.uint8) if data.dtype == bool else data, palette)
        if looked_up.ndim > data.ndim:
            tail, alpha = "SYX", None if alpha is None else alpha[..., None, :, :]
        if alpha is not None:
            alpha = (alpha * (full_scale_of(palette.dtype) / scale)).astype(palette.dtype)
        data, scale = looked_up, full_scale_of(palette.dtype)
    elif photometric == _MIN_IS_WHITE and 262 in page.tags and not file.is_imagej:
        if data.dtype.kind not in "bu":
            raise ContentError(f"it is min-is-white, but {data.dtype} has no black. Save it as min-is-black.")
        data ^= data.dtype.type(scale)
    return Image(data, lead + tail, scale, alpha=alpha)


def _shared_sizes(file: Any, chosen: list[Any], xml: str | None) -> dict[str, Any]:
    """The calibration of the series `chosen`. OME states one for each, which overrules the rest."""
    images = (ome.calibrations(xml) if xml else None) or [{}]
    numbers = [n for n, item in enumerate(file.series) if item in chosen] if len(images) > 1 else []
    tagged = _sizes(file, chosen[0].keyframe)
    first, *others = (tagged | images[min(number, len(images) - 1)] for number in numbers or [0])
    if any(other[name] != first[name] for other in others for name in ("pixel_size", "z_step")):
        raise ContentError("its images have different pixel sizes or z steps. Choose one with index=.")
    return {name: value for name, value in first.items() if all(x.get(name) == value for x in others)}


def _sizes(file: Any, page: Any) -> dict[str, Any]:
    """The calibration in an ImageJ-style description, or else in the resolution tags."""
    notes = file.imagej_metadata or (file.shaped_metadata or [{}])[0]
    y, x = (_units_per_pixel(page.tags.valueof(tag)) for tag in (283, 282))
    unit = notes.get("unit")
    tag_unit = _RESOLUTION_UNITS.get(page.tags.valueof(296, 2))
    if metres(unit) not in (None, INCH):
        pixel_size = pair(size(y, metres(notes.get("yunit", unit))), size(x, metres(unit)))
    else:
        pixel_size = from_resolution(y, x, metres(unit) or tag_unit)
    sizes = {"pixel_size": pixel_size, "z_step": size(notes.get("spacing"), metres(notes.get("zunit", unit)))}
    for name, key in EXACT_KEYS.items():
        if len(steps := str(notes.get(key, "")).split()) == 2:
            sizes[name] = pair(size(steps[0]), size(steps[1]))
    return sizes | from_notes(json.loads(notes.get(OPTICS_KEY, "{}")))


def _units_per_pixel(resolution: Any) -> float | None:
    if isinstance(resolution, tuple) and len(resolution) == 2 and resolution[0]:
        return resolution[1] / resolution[0]
    return None
