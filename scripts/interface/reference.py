"""The API reference, as Markdown made from the docstrings."""

import inspect
import re
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any

from .surface import is_ours, own_members, parameters, public_modules, shown_default


def _signature(name: str, member: Any) -> str:
    if not callable(member):
        return name
    parts, starred = [], False
    for p in parameters(member):
        if p.kind is p.KEYWORD_ONLY and not starred:
            parts.append("*")
        starred |= p.kind in (p.KEYWORD_ONLY, p.VAR_POSITIONAL)
        stars = "*" if p.kind is p.VAR_POSITIONAL else "**" if p.kind is p.VAR_KEYWORD else ""
        parts.append(f"{stars}{p.name}{shown_default(p)}")
    return f"{name}({', '.join(parts)})"


def _markdown(docstring: str | None) -> Iterator[str]:
    """Paragraphs, with Args and Attributes as lists and doctests as code."""
    for paragraph in filter(None, inspect.cleandoc(docstring or "").split("\n\n")):
        if paragraph.startswith(">>>"):
            yield f"```pycon\n{paragraph}\n```"
        elif re.match(r"(Args|Attributes):\n", paragraph):
            items = (
                " ".join(item.split()).partition(": ") for item in re.split(r"\n {4}(?=\S)", paragraph)[1:]
            )
            yield "\n".join(f"- `{names}`: {text}" for names, _, text in items)
        else:
            yield paragraph


def _members(kind: type) -> Iterator[str]:
    for name, member in own_members(kind).items():
        yield f"**`{_signature(name, member)}`**"
        yield from _markdown(member.__doc__)


def _page(module: ModuleType) -> Iterator[str]:
    yield f"# `{module.__name__}`"
    yield from _markdown(module.__doc__)
    exported = {name: getattr(module, name) for name in module.__all__}
    bases: dict[type, None] = {}
    for name, member in exported.items():
        yield f"## {name}"
        if not callable(member):
            shown = dict(member) if isinstance(member, Mapping) else member
            yield f"See `{member.__name__}`." if inspect.ismodule(member) else f"`{shown!r}`"
            continue
        yield f"`{_signature(name, member)}`"
        yield from _markdown(member.__doc__)
        if inspect.isclass(member):
            shared = [base for base in member.__mro__[1:] if is_ours(base) and own_members(base)]
            bases |= dict.fromkeys(base for base in shared if base not in exported.values())
            if shared:
                yield f"Also has the methods of {', '.join(f'`{base.__name__}`' for base in shared)}."
            yield from _members(member)
    for base in bases:
        yield f"## Shared: {base.__name__}"
        yield from _markdown(base.__doc__)
        yield from _members(base)


def pages() -> dict[str, str]:
    """The text of each file under docs/api."""
    modules = list(public_modules())
    links = (f"| [`{m.__name__}`]({m.__name__}.md) | {(m.__doc__ or '').splitlines()[0]} |" for m in modules)
    index = (
        "# API reference\n\nBuilt from the docstrings by `scripts/record`. Only the names listed here "
        "are public; the classes\nmarked as shared are not for import, though their methods are public.\n\n"
        "| Module | Content |\n|---|---|\n" + "\n".join(links) + "\n"
    )
    return {"README.md": index} | {f"{m.__name__}.md": "\n\n".join(_page(m)) + "\n" for m in modules}
