"""How time and memory grow with the grid and with the batch."""

import math
import statistics
from collections.abc import Callable

import torch

from torchoptics import Grid
from torchoptics.instruments import Microscope
from torchoptics.propagation import AngularSpectrum

from ._harness import peak_memory, seconds

SIZES = [(1, 256), (1, 512), (1, 1024), (1, 2048), (1, 4096), (8, 256), (80, 256)]
LAYERS = {
    "AngularSpectrum": (lambda n: AngularSpectrum(Grid(n, 5e-6), 532e-9, 0.01), torch.complex64),
    "Microscope": (lambda n: Microscope(Grid(n, 150e-9), 520e-9, 0.8), torch.float32),
}


def _step(name: str, batch: int, size: int, device: torch.device) -> Callable[[], object]:
    make, dtype = LAYERS[name]
    layer, x = make(size), torch.rand(batch, size, size, dtype=dtype, device=device, requires_grad=True)
    return lambda: torch.autograd.grad(layer(x), x, x.detach())


def report(device: torch.device, rounds: int) -> None:
    """Warm calls, forward and backward, padded 2×. The last two columns stay level if growth is ideal."""
    print("| Layer | Input | ms | Peak MiB | ns per B N² log₂ N | Bytes per sample |\n" + "|---" * 6 + "|")
    for name in LAYERS:
        for batch, size in SIZES:
            step, samples = _step(name, batch, size, device), batch * size**2
            step()
            calls = max(1, 2**21 // samples)
            time = statistics.median(seconds(step, calls, device) for _ in range(min(rounds, 3)))
            memory = peak_memory(step, device)
            print(
                f"| {name} | {batch} × {size}² | {time * 1e3:.4g} | {memory / 2**20:.0f} "
                f"| {time * 1e9 / samples / math.log2(size):.1f} | {memory / samples:.0f} |",
                flush=True,
            )
