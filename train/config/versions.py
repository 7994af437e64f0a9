"""Settings that an earlier release stored, with the defaults of their time spelt out."""

from typing import Any

from ..old_names import current_name
from .distributions import map_children

# Release 0.1 stored all of these in the config of a dataset, and no `version`.
_FIRST_DATASET_KEYS = {
    *("output_dir", "overwrite", "seed", "progress", "samples", "shape", "treat_as", "max_phase", "psf"),
    *("batch_size", "workers", "fabric", "source", "optics", "noise"),
}
# It stored exactly these for `train` and `simulate`. Later releases store more, such as `fill`.
_FIRST_RUN_KEYS = {
    *("output_dir", "overwrite", "seed", "progress", "checkpoint_every", "optimizer", "optics_lr"),
    *("task", "optics", "noise", "network", "data", "loss", "trainer"),
}
_FIRST_SIMULATION_KEYS = {"input", "output_dir", "overwrite", "seed", "optics", "noise", "simulation"}
_FIRST_SUFFIXES = (
    *(".tif", ".tiff", ".png", ".npy", ".jpg", ".jpeg"),
    *(".fits", ".fit", ".fts", ".fits.gz", ".fit.gz", ".fz"),
)
_FIRST_INSTRUMENTS = ("Microscope", "Camera", "LenslessCamera", "Telescope")


def upgraded(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings of a command, changed to give what they gave if release 0.1 stored them."""
    if set(settings) == _FIRST_RUN_KEYS:
        return settings | {"optics": with_edge(settings["optics"]), "data": _first_data(settings["data"])}
    if set(settings) == _FIRST_SIMULATION_KEYS:
        return settings | {"optics": with_edge(settings["optics"]), "simulation": _first_simulation(settings)}
    if settings.get("version", 1) == 1 and set(settings) >= _FIRST_DATASET_KEYS:
        return _first_dataset(settings)
    return settings


def with_edge(node: Any) -> Any:
    """`node`, with the boundary "edge" of release 0.1 in each instrument that names none."""
    package, _, name = _target(node).rpartition(".")
    if package.startswith("torchoptics.instruments") and name in _FIRST_INSTRUMENTS:
        return node | {"boundary": node.get("boundary", "edge")}
    return map_children(node, lambda _, child: with_edge(child))


def is_stream(data: Any) -> bool:
    """Whether a `data` section renders its samples as `generate` does."""
    return _target(data) == "torchoptics_train.data.Streamed"


def _first_data(data: Any) -> Any:
    if not is_stream(data) or not isinstance(data.get("overrides"), list):
        return data
    noise = [] if data.get("config") else ["noise=detector"]  # Stars now bring a detector of their own.
    return data | {"overrides": ["version=1", *noise, *data["overrides"]]}


def _first_simulation(settings: dict[str, Any]) -> Any:
    """Brightfield showed a phase object even in focus."""
    simulation, optics = settings["simulation"], settings["optics"]
    bright = _target(optics) and _target(optics.get("illumination")).endswith(".Brightfield")
    if bright and _target(simulation).endswith(".Imaging") and simulation.get("treat_as", "auto") == "auto":
        return simulation | {"treat_as": "phase"}
    return simulation


def _first_dataset(settings: dict[str, Any]) -> dict[str, Any]:
    source = settings["source"]
    if _target(source).endswith(".ImageCrops") and source.get("root"):
        # Files of later formats would change the draws.
        source = {"suffixes": list(_FIRST_SUFFIXES)} | source
    return settings | {"version": 1, "source": source, "optics": with_edge(settings["optics"])}


def _target(node: Any) -> str:
    return current_name(str(node.get("_target_", ""))) if isinstance(node, dict) else ""
