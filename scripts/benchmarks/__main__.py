"""Time the layers beside their peers, and print a Markdown table."""

import argparse
import importlib
import pkgutil
import subprocess
import sys
from pathlib import Path

import torch

from ._harness import measure
from ._pypi_torchoptics import FOLDER

HEADER = ["Case", "Peer", "ms, ours / peer", "Speed-up", "Target", "Peak MiB, ours / peer", "Difference"]


def install_peers() -> None:
    """The library that shares our import name goes into a folder of its own."""
    pip, root = [sys.executable, "-m", "pip", "install", "--quiet"], Path(__file__).parents[2]
    subprocess.run([*pip, "--editable", f"{root}[peers]"], check=True)
    subprocess.run([*pip, "--no-deps", "--upgrade", "--target", str(FOLDER), "torchoptics"], check=True)
    importlib.invalidate_caches()


def main() -> None:
    groups = [m.name for m in pkgutil.iter_modules([str(Path(__file__).parent)]) if m.name[0] != "_"]
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(groups)} (default: all)")
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"])
    parser.add_argument("--rounds", type=int, default=7, help="timings behind each median")
    parser.add_argument("--install-peers", action="store_true", help="first add the peers from PyPI")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(groups):
        parser.error(f"there is no group {unknown.pop()!r}; choose from {', '.join(groups)}")
    if arguments.device == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda needs a GPU, and torch finds none")
    if arguments.install_peers:
        install_peers()
    device = torch.device(arguments.device)
    print(f"torch {torch.__version__}, {device}, {torch.get_num_threads()} threads\n")
    print("| " + " | ".join(HEADER) + " |\n" + "|---" * len(HEADER) + "|")
    modules = {name: importlib.import_module(f"{__package__}.{name}") for name in arguments.groups or groups}
    for module in modules.values():
        for case in module.comparisons(device) if hasattr(module, "comparisons") else ():
            for row in measure(case, arguments.rounds, device):
                print("| " + " | ".join(row) + " |", flush=True)
    for module in modules.values():
        if hasattr(module, "report"):
            print()
            module.report(device, arguments.rounds)


if __name__ == "__main__":
    main()
