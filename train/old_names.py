"""This package's way into the table of moved names, which loads torch and so is read only when needed."""

from collections.abc import Sequence
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def current_name(dotted: str) -> str:
    """Where the `_target_` of a stored config lives now."""
    from torchoptics import _moved

    return _moved.current_name(dotted)


def look_up(module: str, name: str) -> Any:
    """What was once `name` in `module`, for that module's `__getattr__`."""
    from torchoptics import _moved

    return _moved.look_up(module, name)


class OldModules(MetaPathFinder):
    """Finds a moved module of this package, even if `torchoptics` has not been imported yet."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name.rpartition(".")[0] != __package__:
            return None
        from torchoptics import _moved

        return _moved.OldModules().find_spec(name)
