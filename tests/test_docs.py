"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
import sys
from pathlib import Path

import matplotlib
import pytest
import torch
from matplotlib import pyplot
from torchoptics_train.build import build
from torchoptics_train.cli import COMMANDS, main

from torchoptics.io import read_yaml

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

matplotlib.use("Agg")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda page: page.name)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    namespace = {"__name__": "example"}
    for number, block in enumerate(blocks(page, "python"), start=1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", prose):
        assert (page.parent / target).exists(), target


def commands(page):
    """The arguments of each `torchoptics` command in a page's shell blocks."""
    for line in "".join(blocks(page, "bash")).replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        for start, word in enumerate(words[:-1], start=1):
            if word.rpartition("/")[2] in ("torchoptics", "torchoptics_train") and words[start] in COMMANDS:
                yield words[start:]


@pytest.mark.parametrize("arguments", [c for page in PAGES for c in commands(page)], ids=" ".join)
def test_commands_compose(arguments, capsys):
    """They name the reader's files and train for minutes, so they stop once every key has been checked."""
    assert main([*arguments, "--show"]) == 0, capsys.readouterr().err


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "yaml")], ids=lambda page: page.name)
def test_yaml_blocks_build(page, tmp_path):
    for block in blocks(page, "yaml"):
        (path := tmp_path / "example.yaml").write_text(block, encoding="utf-8")
        if "_target_" in (settings := read_yaml(path)):
            assert isinstance(build(settings, "example"), torch.nn.Module)
        else:
            command = "generate" if "source" in settings else "train"
            small = ["samples=1", "shape=32"] if command == "generate" else ["--show"]
            assert main([command, "--config", str(path), f"output_dir={tmp_path / 'out'}", *small]) == 0
