"""The floors of the library, what importing it loads, and what the wheel holds."""

import ast
import collections
import graphlib
import importlib
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tests.manual import PAGES, TUTORIALS, blocks

ROOT = Path(__file__).parents[1]
FLOORS = [
    ["limits", "units"],
    ["functional"],
    ["core"],
    ["propagation", "pupils", "elements", "noise"],
    ["focus", "turbulence", "roughness", "spikes"],
    ["instruments", "adaptive"],
    ["inverse", "design", "io", "plot", "interop"],
]
FLOOR = {package: floor for floor, packages in enumerate(FLOORS) for package in packages}
SOURCES = sorted(ROOT.glob("torchoptics/*/**/*.py"))
TRAINING = sorted(ROOT.glob("train/**/*.py"))


def imports(path, code=None):
    """The absolute dotted name of everything that a file imports, as lists."""
    package = path.relative_to(ROOT).parent.parts
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8") if code is None else code)):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            module = node.module.split(".") if node.module else []
            yield from ([*base, *module, alias.name] for alias in node.names)


@pytest.mark.parametrize("package", sorted({path.relative_to(ROOT).parts[1] for path in SOURCES}))
def test_a_package_imports_only_from_the_floors_below(package):
    for path in (p for p in SOURCES if p.relative_to(ROOT).parts[1] == package):
        for name in imports(path):
            assert name[0] not in ("torchoptics_train", "train", "lightning", "hydra", "omegaconf"), path
            if name[0] == "torchoptics" and name[1] != package:
                assert FLOOR[name[1]] < FLOOR[package], f"{path} imports {'.'.join(name)}"


def module_of(name):
    """The file that a dotted name is, or is defined in."""
    for length in range(len(name), 0, -1):
        stem = ROOT.joinpath(*name[:length])
        if found := [path for path in (stem.with_suffix(".py"), stem / "__init__.py") if path.is_file()]:
            return found[0]
    return None


def test_no_files_import_each_other_in_a_circle():
    graph = {path: {module_of(name) for name in imports(path)} - {None, path} for path in SOURCES + TRAINING}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph)


def is_public(name):
    if len(name) == 1 or (len(name) == 2 and module_of(name) != ROOT / "torchoptics/__init__.py"):
        return name[-1] not in ("core", "limits", "_moved")
    return (
        len(name) <= 3
        and name[1] != "core"
        and name[-1] in importlib.import_module(".".join(name[:-1])).__all__
    )


def test_training_and_the_manual_use_public_names_only():
    used = {(path.name, *name) for path in [*TRAINING, *ROOT.glob("docs/**/*.py")] for name in imports(path)}
    used |= {
        (page.name, *name)
        for page in PAGES + TUTORIALS
        for name in imports(page, "".join(blocks(page, "python")))
    }
    used.discard(
        ("old_names.py", "torchoptics", "_moved")
    )  # Both packages share the one table of moved names.
    assert [name for name in sorted(used) if name[1] == "torchoptics" and not is_public(name[1:])] == []


def test_no_code_reaches_into_the_underscored_attributes_of_another_object():
    """A class may use its own kind's, and those that torch and named tuples give no other way to reach."""
    allowed = {"_modules", "_version", "_load_from_state_dict", "_replace", "_asdict", "_fields"}
    found = []
    for path in SOURCES + TRAINING:
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        reaches = [n for n in nodes if isinstance(n, ast.Attribute) and re.fullmatch(r"_[a-z]\w*", n.attr)]
        own = {n.attr for n in reaches if ast.unparse(n.value) == "self" and path.name == "values.py"}
        own |= {n.name for n in nodes if isinstance(n, ast.FunctionDef) and path.name == "values.py"}
        for node in reaches:
            holder = ast.unparse(node.value)
            ours = holder in ("self", "cls", "super()") or holder.split(".")[0] in (
                "torch",
                "forward_ad",
                "os",
            )
            if not ours and node.attr not in allowed | own:
                found.append(f"{path.relative_to(ROOT)}:{node.lineno} {holder}.{node.attr}")
    assert found == []


def test_no_two_classes_of_the_library_share_a_name():
    nodes = (node for path in SOURCES for node in ast.parse(path.read_text(encoding="utf-8")).body)
    names = collections.Counter(n.name.lstrip("_") for n in nodes if isinstance(n, ast.ClassDef))
    assert [name for name, times in names.items() if times > 1] == []


def test_importing_the_library_loads_no_optional_dependency():
    packages = ", ".join(f"torchoptics.{name}" for name in FLOOR if name != "interop")
    code = f"import sys, {packages}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    optional = {"matplotlib", "PIL", "tifffile", "astropy", "scipy", "lightning", "hydra", "zarr", "deepinv"}
    assert not optional & set(loaded.split())


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    names = {
        "torchoptics": "torchoptics",
        "train": "torchoptics_train",
        "configs": "torchoptics_train.configs",
    }
    found = {
        ".".join((name, *path.parent.relative_to(ROOT / folder).parts))
        for folder, name in names.items()
        for path in (ROOT / folder).rglob("__init__.py")
    }
    assert found == set(listed)
