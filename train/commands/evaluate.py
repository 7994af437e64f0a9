"""`torchoptics evaluate`: score a finished checkpoint on other optics, noise or images."""

from hydra.core.hydra_config import HydraConfig

from ..config import Config
from ..config.build import build
from ..config.trust import check_stored
from ..errors import UserError, flag, whole_number
from ..model import Model
from ..runs.checkpoint import OPT_IN, checkpoint_file, read_checkpoint
from ..runs.devices import accelerator
from ..runs.folder import OutputFolder
from ..runs.report import report, score
from ..runs.transfer import transfer

# Sources that only read images, and so may come from a stranger's checkpoint.
READERS = tuple(
    f"torchoptics_train.data.{name}"
    for name in (
        "EmitterFrames",
        "Images",
        "Measurements",
        "RecordedPairs",
        "Stored",
        "Volumes",
        "Wavefronts",
        "Depths",
        "Winds",
    )
)


def inherit(sections: list[str], settings: Config) -> Config:
    """The `sections` of the checkpoint's config, which the command line then changes."""
    path = checkpoint_file(str(settings["checkpoint"]))
    stored = read_checkpoint(path)["config"]
    inherited = {key: stored.get(key) for key in sections}
    if not flag("trust", settings["trust"]):
        if data := inherited.get("data"):  # Nothing is trained, so nothing is augmented.
            inherited["data"] = {key: x for key, x in data.items() if key not in ("transforms", "trust")}
        check_stored(inherited, path, OPT_IN, READERS)
    return inherited


def run(config: Config) -> float:
    """Returns the validation score."""
    whole_number("seed", config["seed"], 0)
    path = checkpoint_file(str(config["checkpoint"]))
    checkpoint, folder = read_checkpoint(path), OutputFolder("evaluate", config, ["device"])
    data = build(config["data"], "data")
    settings = data.complete(config) if hasattr(data, "complete") else config
    model = Model(settings, data.shape)
    transfer(model, checkpoint, path, buffers=True, new_psf=_names_a_psf())
    with folder.locked():
        if (folder.path / "checkpoint.pt").exists():
            raise UserError(
                f"{folder.path} holds a training run, whose results would be lost. Choose another output_dir."
            )
        folder.protect(["metrics.json", "figure.png", "config.yaml"])
        metrics = score(model.to(accelerator(config["device"])), data, folder.path, checkpoint=str(path))
        folder.write_config(config)
    report(metrics, folder.path)
    return metrics["validation"][metrics["objective"]]


def _names_a_psf() -> bool:
    """Whether the command line gives a PSF, whose file may have the name of the training's and differ."""
    typed = HydraConfig.get().overrides.task if HydraConfig.initialized() else []
    return any(text.lstrip("+").startswith("optics.psf=") for text in typed)
