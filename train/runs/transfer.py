"""Giving a model what another run has learned."""

from typing import Any

from ..config import Config, changes, flatten
from ..errors import UserError
from ..model import Model
from ..restoration.measured_optics import Measured, stored_psf


def transfer(
    model: Model, checkpoint: dict[str, Any], origin: object, *, buffers: bool, new_psf: bool = False
) -> None:
    """Load the checkpoint's network, and each part of its optics and noise whose settings have not changed.

    With `buffers`, such a part brings its fixed tensors too, such as a PSF that was read from a file.
    Without them, or with `new_psf`, it brings that PSF only if the file is gone.
    """
    weights, old = checkpoint["state_dict"], checkpoint["config"]
    network = {key.removeprefix("network."): x for key, x in weights.items() if key.startswith("network.")}
    try:
        model.network.load_state_dict(network)
    except RuntimeError as error:
        listed = _changes(old["network"], model.config["network"], "network") or "it has other layers"
        raise UserError(
            f"the weights of {origin} do not fit this network ({listed}). Use the same."
        ) from error
    parameters = dict(model.named_parameters())
    kept = {
        key: value
        for key, value in weights.items()
        if key.split(".")[0] != "network" and (buffers or key in parameters) and _same(key, old, model.config)
    }
    for name, part in model.named_modules():
        if isinstance(part, Measured):
            kept = {key: value for key, value in kept.items() if not key.startswith(f"{name}.")}
            if _same(name, old, model.config, but="boundary"):
                kept |= stored_psf(part, weights, f"{name}.", reread=new_psf or not buffers)
    model.load_state_dict(kept, strict=False)


def _same(key: str, old: Any, new: Any, but: str = "") -> bool:
    """Whether two configs agree on the innermost section that `key` belongs to, `but` for one setting."""
    for name in key.split("."):
        if not isinstance(old, dict) or name not in old:
            break
        old, new = old[name], new.get(name) if isinstance(new, dict) else None
    if isinstance(old, dict) and isinstance(new, dict):
        old, new = old | {but: None}, new | {but: None}
    return not _changes(old, new, "section")


def _changes(old: Config, new: Config, key: str) -> str:
    return changes(dict(flatten(old, key)), dict(flatten(new, key)))
