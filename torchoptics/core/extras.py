"""Imports of optional dependencies, with the install command when one is missing."""

import importlib
import importlib.metadata
import json
import shlex
from types import ModuleType
from urllib.parse import urlparse
from urllib.request import url2pathname

DISTRIBUTION = "torchoptics-layers"


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def install_command(extra: str) -> str:
    """The pip command that adds `extra`, from wherever this copy was installed."""
    try:
        origin = json.loads(importlib.metadata.distribution(DISTRIBUTION).read_text("direct_url.json") or "")
    except (importlib.metadata.PackageNotFoundError, json.JSONDecodeError):
        return f'pip install ".[{extra}]"  (in a clone of the project)'
    url = origin["url"]
    if "vcs_info" in origin:
        url = f"{origin['vcs_info']['vcs']}+{url}@{origin['vcs_info']['commit_id']}"
    elif origin.get("dir_info", {}).get("editable"):
        return "pip install -e " + shlex.quote(f"{url2pathname(urlparse(url).path)}[{extra}]")
    return f'pip install "{DISTRIBUTION}[{extra}] @ {url}"'


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say that it comes with `extra` and how to install that."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"{error.name or module} is not installed. It comes with the '{extra}' extra: "
            f"{install_command(extra)}"
        ) from None
