"""The guard of every command's `output_dir`: it has one writer at a time, and nothing in it is lost."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from torchoptics.io import atomic_path, read_yaml

from ..config import Config, changes, digest, escaped, flatten, to_yaml
from ..config.versions import upgraded
from ..errors import UserError, flag
from .lock import BusyError, exclusive

START_AFRESH = "Choose another output_dir, or add overwrite=true to replace it."


class OutputFolder:
    """`output_dir`, or by default a folder named after the settings, so that the same command finds it.

    The settings are the config without its `incidental` keys, which have no bearing on the result, and with
    any `facts` that do. Call `protect`, and write, inside `with folder.locked():`.
    """

    def __init__(
        self, command: str, config: Config, incidental: Iterable[str] = (), facts: Config | None = None
    ) -> None:
        self.incidental = {"output_dir", "overwrite", "progress", *incidental}
        self.settings = self.settings_of(config) | (facts or {})
        self.overwrite = flag("overwrite", config["overwrite"])
        default = f"outputs/{command}-{digest(self.settings)}"
        self.path = Path(default if config["output_dir"] is None else str(config["output_dir"])).expanduser()
        if self.path.exists() and not self.path.is_dir():
            raise UserError(f"output_dir {self.path} is a file; give a folder.")
        self.config = self.path / "config.yaml"

    def settings_of(self, config: Config) -> dict[str, Any]:
        """The dotted keys of `config` that bear on the result, and their values."""
        sections = tuple(f"{key}." for key in self.incidental)
        return {key: value for key, value in flatten(config) if not f"{key}.".startswith(sections)}

    @contextmanager
    def locked(self, name: str | Path = ".lock") -> Iterator[None]:
        """Keep every other run out. If nothing gets written, no folder is left behind either."""
        path = self.path / name
        made = [folder for folder in path.parents if not folder.exists()]
        with ExitStack() as stack:
            stack.callback(_remove_if_empty, made)
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                stack.enter_context(exclusive(path))
            except BusyError:
                raise UserError(f"another run is writing to {self.path}. Wait for it, or stop it.") from None
            except OSError as error:
                raise UserError(
                    f"cannot write to {self.path}: {error.strerror}. Check free space and permissions."
                ) from error
            yield

    def holds_this_run(
        self, paths: Iterable[Path], stored: Callable[[], Config], wanted: Config, advice: str = ""
    ) -> bool:
        """Whether any of `paths` exists, from a run whose `stored` settings are the `wanted` ones.

        Files of another run, or of an unknown one, are an error without `overwrite`.
        """
        if (found := next((path for path in paths if path.exists()), None)) is None:
            return False
        try:
            listed = changes(settings, wanted) if (settings := stored()) else "its settings are not stored"
            problem = listed and f"{found} exists, and is from another run ({listed})."
        except ValueError as error:
            problem = str(error)
        if problem and not self.overwrite:
            raise UserError(f"{problem} {START_AFRESH} {advice}".strip())
        return not problem

    def protect(self, names: Iterable[str | Path], inputs: Iterable[Path] = (), advice: str = "") -> None:
        """Refuse to write the files `names` over one of the `inputs`, or over the results of another run.

        Files beside a `config.yaml` with these same settings may be written again.
        """
        taken = [self.path / name for name in names if (self.path / name).exists()]
        originals = {_identity(path): path for path in inputs if path.exists()}
        for path in taken:
            if source := originals.get(_identity(path)):
                raise UserError(
                    f"the result would replace its own input {source}. Choose another output_dir."
                )
        self.holds_this_run(taken, self._in_config, escaped(self.settings), advice)

    def write_config(self, config: Config) -> None:
        """Write the `config.yaml` with which `--config` repeats the run."""
        write_text(self.config, to_yaml(config | {"overwrite": False}))

    def _in_config(self) -> Config:
        stored = read_yaml(self.config) if self.config.is_file() else None
        return self.settings_of(upgraded(stored)) if isinstance(stored, dict) else {}


def write_text(path: Path, text: str) -> None:
    """Write a text file atomically."""
    with atomic_path(path) as draft:
        draft.write_text(text, encoding="utf-8")


def write_json(path: Path, content: Any) -> None:
    """Write a JSON file atomically."""
    write_text(path, json.dumps(content, indent=2) + "\n")


def _identity(path: Path) -> tuple[int, int]:
    """The same for every name and link of one file."""
    status = path.stat()
    return status.st_dev, status.st_ino


def _remove_if_empty(folders: list[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()
