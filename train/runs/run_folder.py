"""The files of a training run, and whether a command may start, resume or replace it."""

import os
import shutil
from typing import Any

from ..config import Config
from ..config.versions import is_stream
from ..errors import UserError
from .checkpoint import as_in_version, read_checkpoint
from .folder import START_AFRESH, OutputFolder

# Keys that have no bearing on the result, and so may change when a run is resumed.
INCIDENTAL_KEYS = (
    "checkpoint_every",
    "data.workers",
    "logger",
    "trainer.logger",
    "trainer.log_every_n_steps",
)


class RunFolder(OutputFolder):
    """The `output_dir` of a training run."""

    def __init__(self, config: Config) -> None:
        super().__init__("train", config, INCIDENTAL_KEYS)
        if os.environ.get("SLURM_RESTART_COUNT", "0") != "0":  # A requeued job repeats its command line.
            self.overwrite = False
        self.checkpoint = self.path / "checkpoint.pt"
        self.figure = self.path / "figure.png"
        self.metrics = self.path / "metrics.json"  # Written last: it marks the run as finished.
        self.logs = self.path / "logs"
        self.checkpoints = self.path / "checkpoints"  # Those of Lightning's ModelCheckpoint.
        self._files = (self.metrics, self.figure, self.config, self.checkpoint)

    def earlier_run(self, config: Config, split: dict[str, list[str]]) -> dict[str, Any] | None:
        """The checkpoint of this same run, or None in a fresh folder. Anything else there is an error."""
        if not self.checkpoint.exists():
            self.holds_this_run(self._files, dict, self.settings, "There is no checkpoint to resume from.")
            return None
        try:
            checkpoint = read_checkpoint(self.checkpoint)
        except UserError as error:
            raise UserError(f"{error} {START_AFRESH}") from error
        if not isinstance(checkpoint.get("step"), int) or not {"optimizer", "split"} <= set(checkpoint):
            raise UserError(f"{self.checkpoint} is damaged: it lacks the state of its run. {START_AFRESH}")
        version, stored = checkpoint["format_version"], self.settings_of(checkpoint["config"])
        wanted = self.settings_of(as_in_version(version, config))
        if version == 1:  # It has no mean of a dataset's measurements, and names a stream in another way.
            wanted.pop("task.mean", None)
            split = checkpoint["split"] if is_stream(config["data"]) else split
        self.holds_this_run([self.path], stored.copy, wanted, f"To resume it, use --config {self.config}.")
        if checkpoint["split"] != split:
            raise UserError(f"{self.path} holds a run on other images than are there now. {START_AFRESH}")
        return checkpoint

    def clear(self) -> None:
        """Delete what an earlier run wrote, and nothing else."""
        for path in (*self._files, *self.checkpoints.glob("*.ckpt")):
            path.unlink(missing_ok=True)
        for path in self.logs.glob("from_step_*"):
            shutil.rmtree(path)
