"""The files of a training run, and whether a command may start, resume or replace it."""

import shutil
from pathlib import Path
from typing import Any

from torchoptics.core.atomic import atomic_path

from .checkpoint import read_checkpoint
from .config import Config, changes, digest, flatten
from .errors import UserError

# Keys that have no bearing on the result, and so may change when a run is resumed.
INCIDENTAL_KEYS = (
    "output_dir",
    "overwrite",
    "progress",
    "checkpoint_every",
    "data.workers",
    "trainer.log_every_n_steps",
)
START_AFRESH = "Choose another output_dir, or add overwrite=true to replace it."


class RunFolder:
    """`output_dir`, or by default a folder named after the settings, so that the same command finds it."""

    def __init__(self, config: Config) -> None:
        self.settings = _settings(config)
        if config["output_dir"] is None:
            self.path = Path("outputs", f"train-{digest(self.settings)}")
        else:
            self.path = Path(str(config["output_dir"])).expanduser()
        if self.path.exists() and not self.path.is_dir():
            raise UserError(f"output_dir {self.path} is a file; give a folder.")
        self.checkpoint = self.path / "checkpoint.pt"
        self.config = self.path / "config.yaml"
        self.figure = self.path / "figure.png"
        self.metrics = self.path / "metrics.json"  # Written last: it marks the run as finished.
        self.logs = self.path / "logs"
        self._files = (self.metrics, self.figure, self.config, self.checkpoint)

    def earlier_run(self, split: dict[str, list[str]]) -> dict[str, Any] | None:
        """The checkpoint of this same run, or None in a fresh folder. Anything else there is an error."""
        found = [path for path in self._files if path.exists()]
        if not found:
            return None
        if not self.checkpoint.exists():
            raise UserError(f"{found[0]} exists, with no checkpoint to resume from. {START_AFRESH}")
        try:
            checkpoint = read_checkpoint(self.checkpoint)
        except UserError as error:
            raise UserError(f"{error} {START_AFRESH}") from error
        if listed := changes(_settings(checkpoint["config"]), self.settings):
            raise UserError(f"{self.path} holds a run with other settings ({listed}). {START_AFRESH}")
        if checkpoint["split"] != split:
            raise UserError(f"{self.path} holds a run on other images than are there now. {START_AFRESH}")
        return checkpoint

    def clear(self) -> None:
        """Delete what an earlier run wrote, and nothing else."""
        for path in self._files:
            path.unlink(missing_ok=True)
        for path in self.logs.glob("from_step_*"):
            shutil.rmtree(path)


def write_text(path: Path, text: str) -> None:
    """Write a text file atomically."""
    with atomic_path(path) as draft:
        draft.write_text(text, encoding="utf-8")


def _settings(config: Config) -> dict[str, Any]:
    return {key: value for key, value in flatten(config) if key not in INCIDENTAL_KEYS}
