"""The config groups on disk, found without Hydra."""

from importlib.resources import files
from pathlib import Path

CONFIG_PACKAGE = f"{__package__}.configs"


def config_groups(folder: Path | None = None) -> dict[str, list[str]]:
    """The options of each group: those that ship, and those in the user's `folder`."""
    groups: dict[str, set[str]] = {}
    for root in filter(None, (Path(str(files(CONFIG_PACKAGE))), folder)):
        for path in root.glob("*/*.yaml"):
            groups.setdefault(path.parent.name, set()).add(path.stem)
    return {name: sorted(options) for name, options in sorted(groups.items())}
