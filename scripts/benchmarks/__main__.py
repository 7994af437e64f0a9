"""Time the layers beside their peers, and print a Markdown table."""

import argparse
import importlib
import pkgutil
from pathlib import Path

import torch

from ._harness import measure

HEADER = ["Case", "Peer", "ms, ours / peer", "Speed-up", "Target", "Peak MiB, ours / peer", "Difference"]


def main() -> None:
    groups = [m.name for m in pkgutil.iter_modules([str(Path(__file__).parent)]) if m.name[0] != "_"]
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(groups)} (default: all)")
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"])
    parser.add_argument("--rounds", type=int, default=7, help="timings behind each median")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(groups):
        parser.error(f"there is no group {unknown.pop()!r}; choose from {', '.join(groups)}")
    if arguments.device == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda needs a GPU, and torch finds none")
    device = torch.device(arguments.device)
    print(f"torch {torch.__version__}, {device}, {torch.get_num_threads()} threads\n")
    print("| " + " | ".join(HEADER) + " |\n" + "|---" * len(HEADER) + "|")
    for group in arguments.groups or groups:
        for case in importlib.import_module(f"{__package__}.{group}").comparisons(device):
            for row in measure(case, arguments.rounds, device):
                print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main()
