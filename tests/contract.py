"""The description of a layer that `test_contract.py` holds to the layer contract.

Each package lists its own as `CASES` in `tests/<package>/cases.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import pytest
import torch

simulates_cuda = pytest.mark.skipif(
    not torch.backends.cuda.is_built(), reason="a CPU-only torch cannot index simulated CUDA tensors"
)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def fields(*shape):
    """An input factory for complex (2, 3, *shape)."""
    return lambda: torch.randn(2, 3, *shape, dtype=torch.complex128, generator=seeded())


def images(*shape):
    """An input factory for positive real (2, 3, *shape)."""
    return lambda: 0.1 + torch.rand(2, 3, *shape, dtype=torch.float64, generator=seeded())


@dataclass
class Case:
    """Keep grids near 12 × 15, with one odd side: some hundred calls are made on each case."""

    name: str
    make: Callable
    """Builds the layer from `parameters` as keywords, and takes the keywords of the three faults below."""
    parameters: dict
    """Non-zero values, as numbers or nested lists, under the names by which a call overrides them."""
    input: Callable | None = None
    """Returns a double-precision input with leading dimensions (2, 3). None for a layer without one."""
    call: Callable | None = None
    """`call(layer, *input, **keywords)`, where that is not `layer(*input, **keywords)`."""
    linear: bool = False
    sample: Callable | None = None
    """For a random layer: `sample(layer, *input, generator=)` returns what a call takes as `draw=`."""
    impossible: dict | None = None
    """Keywords that must raise ValueError when the layer is built."""
    aliased: dict | None = None
    """Keywords that must give one SamplingWarning. None only where nothing can alias."""
    oversized: dict | None = None
    """Keywords that must be refused before allocation. None only where there is no working array."""
    unbatched: tuple = ()
    """Parameters that by their nature have no leading dimensions."""
    steps: dict = field(default_factory=dict)
    """The change over which the output is smooth, where that is far less than the value itself."""
