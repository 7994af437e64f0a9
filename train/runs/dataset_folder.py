"""The files of `torchoptics generate`, and whether a command may start, resume or replace a dataset.

A dataset grows in `unfinished/`, beside an empty file for each batch that is safely on disk, and moves to
its name in one step when it is whole.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

from ..config.versions import upgraded
from ..data import store
from ..data.stream import INCIDENTAL_KEYS, Stream
from ..errors import whole_number
from ..figures.contact_sheet import draw_contact_sheet
from ..release import version
from .folder import OutputFolder


class DatasetFolder(OutputFolder):
    """The `output_dir` of a dataset."""

    def __init__(self, stream: Stream) -> None:
        config, self.stream = stream.config, stream
        super().__init__("generate", config, INCIDENTAL_KEYS, {"the source": stream.description["source"]})
        self.batch_size = min(whole_number("batch_size", config["batch_size"]), len(stream))
        self.dataset = self.path / store.NAME
        self.sheet, self.unfinished = self.path / "contact_sheet.png", self.path / store.UNFINISHED
        self.draft, self.receipts = self.unfinished / store.NAME, self.unfinished / "written"
        self.locks = self.unfinished / "locks"

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep a second run out of the folder, and keep out of it while a rank of an earlier one writes."""
        with self.locked(), self.locked(".generate.lock"):  # The second is that of release 0.1.
            for path in self.locks.glob("*"):
                with self.locked(path.relative_to(self.path)):
                    pass
            yield

    def writing(self, rank: int) -> AbstractContextManager[None]:
        """Show that `rank` is at work. It can outlive rank 0, and must not write into another dataset."""
        self.locks.mkdir(exist_ok=True)
        return self.locked(self.locks.relative_to(self.path) / str(rank))

    def prepare(self, example: dict[str, Any]) -> bool:
        """Make ready to write samples like `example`. Returns False if the dataset is already there."""
        if not self.overwrite and self._holds(self.dataset, self.settings):
            store.StoredDataset(self.dataset)
            return False
        if not (self.receipts.is_dir() and self.draft.exists()):
            self.holds_this_run([self.config, self.sheet], dict, self.settings)
        elif self._holds(self.draft, self.settings | {"the release": version()}):
            return True
        self._clear_unfinished()
        store.create(self.draft, self.stream, example, self.batch_size)
        self.receipts.mkdir()  # Last, so that a run killed before this starts afresh.
        return True

    def open(self) -> None:
        """Open the prepared dataset for writing. A resumed one keeps the batches that it began with."""
        attributes = store.read_attributes(self.draft)
        self.batch_size = attributes["batch_size"]
        self._arrays = store.open_arrays(self.draft, attributes["arrays"], "r+")

    def missing(self) -> dict[int, range]:
        """The samples of each batch that is not yet written."""
        written, everything = set(os.listdir(self.receipts)), range(len(self.stream))
        starts = enumerate(everything[:: self.batch_size])
        return {n: everything[i : i + self.batch_size] for n, i in starts if str(n) not in written}

    def write(self, number: int, samples: list[dict[str, Any]]) -> None:
        """Store one batch. Ranks may do so at the same time."""
        store.write_batch(self.draft, self._arrays, number, samples)
        (self.receipts / str(number)).touch()

    def finish(self) -> None:
        """Give the dataset its name. Only now does an older one go."""
        store.mark_complete(self.draft)
        draw_contact_sheet(self.sheet, store.StoredDataset(self.draft))
        self.write_config(self.stream.config)
        if self.dataset.exists():
            self.dataset.rename(self.unfinished / "replaced")
        self.draft.rename(self.dataset)
        self._clear_unfinished()

    def _clear_unfinished(self) -> None:
        """Delete what a run wrote there, and nothing else."""
        for path in (self.receipts, self.locks, self.draft, self.unfinished / "replaced"):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)
        with suppress(OSError):
            self.unfinished.rmdir()

    def _holds(self, path: Path, wanted: dict[str, Any]) -> bool:
        def stored() -> dict[str, Any]:
            attributes = store.read_attributes(path)
            release = {"the release": attributes.get("version")} if "the release" in wanted else {}
            source = {"the source": attributes["description"]["source"]}
            return self.settings_of(upgraded(attributes["config"])) | source | release

        return self.holds_this_run([path], stored, wanted)
