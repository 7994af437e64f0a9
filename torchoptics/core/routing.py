"""Finding the parameter or the part that each keyword of a call overrides."""

import difflib
from collections.abc import Iterator, Mapping
from typing import Any

from .declarations import parts_of


def _names(owner: Any, prefix: str = "") -> Iterator[str]:
    """The dotted name of everything in `owner` that a call may override."""
    yield from (prefix + name for name in (*owner.declared.quantities, *owner.declared.slots))
    for name, part in parts_of(owner):
        yield from _names(part, f"{prefix}{name}.")


def _translating(owner: Any, name: str, value: Any) -> Iterator[str]:
    """The dotted name of `name` in each part that takes it as a short form."""
    for path, part in parts_of(owner):
        if name not in part.translate({name: value}):
            yield f"{path}.{name}"
        yield from (f"{path}.{inner}" for inner in _translating(part, name, value))


def route(owner: Any, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Give each override its full dotted name. A short name goes to the least nested match."""
    known = list(_names(owner))
    for name, part in parts_of(owner, {n: x for n, x in overrides.items() if n in owner.declared.slots}):
        if name in overrides:  # A part that the call brings has parameters too.
            known += [path for path in _names(part, f"{name}.") if path not in known]
    routed = {}
    for name, value in overrides.items():
        for paths in (known, _translating(owner, name.rpartition(".")[2], value)):
            if matches := [path for path in paths if f".{path}".endswith(f".{name}")]:
                break
        else:
            short = sorted({path.rpartition(".")[2] for path in known})
            close = difflib.get_close_matches(name, short, n=1)
            advice = f"Did you mean {close[0]!r}?" if close else f"It has: {', '.join(short) or 'none'}."
            raise TypeError(f"{type(owner).__name__} has no parameter {name!r} to override. {advice}")
        depth = min(path.count(".") for path in matches)
        first, *others = (path for path in matches if path.count(".") == depth)
        if others:
            raise TypeError(f"{name!r} could be any of {[first, *others]}. Write **{{{first!r}: value}}.")
        routed[first] = value
    return routed
