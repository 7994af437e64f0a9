"""Checkpoints: dicts of tensors and plain values, whose layout does not depend on Lightning's."""

import os
import zipfile
from pathlib import Path
from typing import Any

import torch

from torchoptics.io import atomic_path

from ..config import Config
from ..config.trust import check_stored
from ..config.versions import upgraded, with_edge
from ..errors import UserError
from ..model import Model

__all__ = ["FORMAT_VERSION", "load_model", "read_checkpoint"]

FORMAT_VERSION = 2
MODEL_KEYS = ("seed", "task", "optics", "noise", "network")
# These serve training alone, which builds them from the user's config and never from a stored one.
NEVER_BUILT = (
    "data",
    "loss",
    "optimizer",
    "scheduler",
    "trainer",
    "callbacks",
    "logger",
    "weights",
    "output_dir",
)
OPT_IN = "add trust=true (in Python, trust=True)"


def description(model: Model) -> dict[str, Any]:
    """What a checkpoint needs, beside the weights, to build `model` again."""
    return {"format_version": FORMAT_VERSION, "config": model.config, "shape": list(model.shape)}


def write_checkpoint(
    path: os.PathLike[str],
    model: Model,
    *,
    step: int,
    optimizer: dict | None,
    split: dict[str, list[str]],
    **more: Any,
) -> None:
    """Replace `path` with the state of a run after `step` steps."""
    state = {"state_dict": model.state_dict(), "step": step, "optimizer": optimizer, "split": split}
    # Given a file rather than a name, torch.save reports a full disk as an OSError.
    with atomic_path(path) as draft, draft.open("wb") as file:
        torch.save(description(model) | state | more, file)


def checkpoint_file(path: str | os.PathLike[str]) -> Path:
    """The checkpoint that `path` names, which may be the folder of a run."""
    file = Path(path).expanduser()
    return file / "checkpoint.pt" if file.is_dir() else file


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The content of a checkpoint, or of a run's folder, on the CPU. Reading it runs no code."""
    path = checkpoint_file(path)
    if not path.exists():
        raise FileNotFoundError(f"there is no checkpoint {path}. Name the output_dir of `torchoptics train`.")
    with path.open("rb") as file:
        try:
            _check_sums(path)
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # Damaged bytes can lead the unpickler into any error.
            raise UserError(f"{path} is damaged, or is not a torchoptics checkpoint.") from error
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise UserError(f"{path} is not a torchoptics checkpoint: it has no format_version.")
    if version > FORMAT_VERSION:
        raise UserError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Install a newer release."
        )
    if not _is_whole(content):
        raise UserError(f"{path} is damaged: it lacks part of its model.")
    if "pytorch-lightning_version" in content:  # From Lightning's ModelCheckpoint.
        weights = content["state_dict"].items()
        content["state_dict"] = {
            key.removeprefix("model."): x for key, x in weights if key.startswith("model.")
        }
    return content | {"config": as_in_version(version, upgraded(content["config"]))}


def as_in_version(version: int, config: Config) -> Config:
    """`config`, with the defaults that it had in that version of the format spelt out."""
    return config | {"optics": with_edge(config["optics"])} if version == 1 else config


def load_model(path: str | os.PathLike[str], *, trust: bool = False) -> Model:
    """The trained model of a run's folder or of a checkpoint, in evaluation mode.

    A model that names a `_target_` outside the allow-list is refused, unless you `trust` the file.
    """
    content = read_checkpoint(path)
    if not trust:
        built = {key: node for key, node in content["config"].items() if key not in NEVER_BUILT}
        check_stored(built | {"shape": content["shape"]}, path, OPT_IN)
    model = Model(content["config"], tuple(content["shape"]))
    try:
        model.load_state_dict(content["state_dict"])
    except (RuntimeError, AttributeError, TypeError, LookupError) as error:
        reason = " ".join(str(error).split("\n")[:2][-1].split())[:160]
        raise UserError(f"{path} is damaged: its weights do not fit its model. {reason}") from error
    return model.eval()


def _check_sums(path: Path) -> None:
    """torch stores a checksum of each tensor and never reads it, so a flipped bit would go unnoticed."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if any(entry.CRC for entry in archive.infolist()) and archive.testzip():
                raise zipfile.BadZipFile


def _is_whole(content: dict[str, Any]) -> bool:
    config, shape, weights = (content.get(key) for key in ("config", "shape", "state_dict"))
    return (
        isinstance(config, dict)
        and all(key in config for key in MODEL_KEYS)
        and all(isinstance(config.get(key), dict | None) for key in ("data", "task", "optics", "network"))
        and isinstance(shape, list | tuple)
        and all(isinstance(size, int) for size in shape)
        and isinstance(weights, dict)
        and all(isinstance(key, str) for key in weights)
    )
