"""The image files in a folder, and the order of those that are planes of one stack."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ..limits import warn
from .containers import natural
from .errors import NoImageError, PathLike
from .formats import FORMATS, format_of, ome_zarr, zygo
from .image import Request

_SUFFIXES = tuple(suffix for kind in FORMATS for suffix in kind.suffixes)
_ANY_DATA = (".mat", ".h5", ".hdf5", ".npz", ".zarr")  # as likely to hold settings or results as an image
_SYSTEM = ("__MACOSX", "@eaDir", "$RECYCLE.BIN", "Thumbs.db", "desktop.ini")
_NUMBER = re.compile(r"([-+]?[0-9]+(?:\.[0-9]+)?)")
_MOST_NAMED = 5


def list_images(folder: PathLike) -> list[Path]:
    """The image files in `folder` and below it, sorted by path, the same on every system.

    Extensions count in either case, and links are followed. A warning names the files that are left out,
    other than hidden ones.
    """
    root = Path(folder).expanduser()
    if not root.exists():
        raise FileNotFoundError(
            f"{root}: no such folder. Check the name; the working folder is {Path.cwd()}."
        )
    if not root.is_dir():
        raise ValueError(f"{root}: this is a file. Name the folder that holds the images.")
    if ome_zarr.is_store(root):
        return [root]

    def refuse(error: OSError) -> None:
        raise ValueError(f"{error.filename}: cannot be listed ({error.strerror}). Check its permissions.")

    found: list[Path] = []
    seen = set()
    for parent, folders, names in os.walk(root, onerror=refuse, followlinks=True):
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()
            continue
        seen.add(real)
        stores = [name for name in folders if ome_zarr.is_store(Path(parent, name))]
        folders[:] = sorted(name for name in folders if _visible(name) and name not in stores)
        found += [Path(parent, name) for name in names + stores if _visible(name)]
    return _images_among(sorted(found, key=lambda path: path.parts), root)


def list_planes(folder: Path) -> list[Path]:
    """The image files directly in `folder`, in the order of the numbers in their names."""
    entries = sorted(
        (x for x in folder.iterdir() if _visible(x.name)), key=lambda x: (natural(x.name), x.name)
    )
    files = _images_among(entries, folder)
    parts = [_NUMBER.split(file.name.casefold()) for file in files]
    patterns = Counter(tuple(part[::2]) for part in parts)
    if len(patterns) > 1:
        usual, count = patterns.most_common(1)[0]
        if count > 1:
            odd = [file for file, part in zip(files, parts, strict=True) if tuple(part[::2]) != usual]
            _warn_of_mixture(folder, f"{_some(odd, folder)} are not named as the others are")
        return files
    columns = [_values(column) for column in zip(*(part[1::2] for part in parts), strict=True)]
    counts = [len(set(column)) for column in columns]
    if max(counts, default=0) < len(files) and sum(count > 1 for count in counts) > 1:
        _warn_of_mixture(folder, "their names count along more than one axis, such as channel and plane")
    return [files[n] for n in sorted(range(len(files)), key=lambda n: [column[n] for column in columns])]


def _values(numbers: Sequence[str]) -> list[float]:
    """The numbers at one place in all the names. A minus that every name has there is a hyphen."""
    hyphen = all(number.startswith("-") for number in numbers)
    return [(float if "." in number else int)(number[hyphen:]) for number in numbers]


def _warn_of_mixture(folder: Path, reason: str) -> None:
    warn(f"{folder}: all its images form one stack, but {reason}. Keep each stack in a folder.", UserWarning)


def _visible(name: str) -> bool:
    return name[0] != "." and name not in _SYSTEM


def _images_among(paths: list[Path], root: Path) -> list[Path]:
    images: list[Path] = []
    skipped: list[Path] = []
    for path in paths:
        (images if _is_image(path) else skipped).append(path)
    if not images:
        only = f", only {_some(skipped, root)}" if skipped else ""
        raise ValueError(
            f"{root}: the folder holds no images{only}. Add files ending in {', '.join(_SUFFIXES)}."
        )
    if skipped:
        warn(
            f"{root}: skipped {len(skipped)} that cannot be read as images: {_some(skipped, root)}.",
            UserWarning,
        )
    return images


def _is_image(path: Path) -> bool:
    """Whether a file is meant as an image. A damaged one is, so that reading it reports the damage."""
    name = path.name.lower()
    if path.is_dir() and not ome_zarr.is_store(path):
        return False
    try:
        if name.endswith(".dat"):
            with path.open("rb") as file:
                return file.read(4) in zygo.SIGNATURES
        if name.endswith(_ANY_DATA):
            format_of(path).read(path, Request(max_pixels=0))  # stops before it decodes anything
    except NoImageError:
        return False
    except Exception:
        return True
    return name.endswith(_SUFFIXES)


def _some(paths: list[Path], root: Path) -> str:
    names = ", ".join(path.relative_to(root).as_posix() for path in paths[:_MOST_NAMED])
    return names + (f" and {len(paths) - _MOST_NAMED} more" if len(paths) > _MOST_NAMED else "")
