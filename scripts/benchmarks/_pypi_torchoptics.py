"""PyPI's unrelated `torchoptics`, which shares our import name and so runs in a process of its own."""

import functools
import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch

from . import _harness

FOLDER = Path(__file__).parents[2] / ".peers"
_job: dict[str, Any] = {}


def installed() -> bool:
    """Whether the peer is in its folder. Say so if not."""
    found = (FOLDER / "torchoptics").is_dir()
    if not found:
        print("(PyPI's torchoptics is not installed; scripts/benchmark --install-peers adds it)")
    return found


def _set_up(field: np.ndarray, device: torch.device, threads: int, optics: dict[str, Any]) -> None:
    if str(FOLDER) not in sys.path:
        sys.path.insert(0, str(FOLDER))
    peer: Any = __import__("torchoptics")
    if not Path(peer.__file__).is_relative_to(FOLDER):
        raise RuntimeError(f"Expected the peer in {FOLDER}, but imported {peer.__file__}.")
    torch.set_num_threads(threads)
    peer.set_default_dtype(torch.float32)
    data = torch.tensor(field, device=device, requires_grad=True)
    distance = torch.tensor(optics["distance"], device=device, requires_grad=optics["learn"])
    leaves, margin = [data, distance] if optics["learn"] else [data], [n // 2 for n in field.shape[-2:]]

    def call() -> torch.Tensor:
        start = peer.Field(data, wavelength=optics["wavelength"], spacing=optics["spacing"]).to(device)
        result = start.propagate_to_z(distance, propagation_method="ASM", asm_pad=margin).data
        torch.autograd.grad(result, leaves, data.detach())
        return result.detach()

    _job.update(call=call, device=device)


def _result() -> np.ndarray:
    return _job["call"]().numpy(force=True)


def _measure(how: Callable[..., float], *arguments: int) -> float:
    return how(_job["call"], *arguments, _job["device"])


@functools.cache
def _process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


class AngularSpectrumPeer:
    """Forward and backward through the peer's angular spectrum, padded 2×, in float32. One at a time."""

    def __init__(self, field: torch.Tensor, **optics: Any) -> None:
        _process().submit(
            _set_up, field.numpy(force=True), field.device, torch.get_num_threads(), optics
        ).result()

    def __call__(self) -> np.ndarray:
        return _process().submit(_result).result()

    def seconds(self, calls: int) -> float:
        return _process().submit(_measure, _harness.seconds, calls).result()

    def peak_memory(self) -> float:
        return _process().submit(_measure, _harness.peak_memory).result()
