"""Random streams that depend on what is being drawn, never on what was drawn before."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager

import torch


def derive_seed(*labels: int | str) -> int:
    """A seed for the stream named by `labels`, such as (run seed, "noise", step, rank)."""
    return int.from_bytes(hashlib.sha256("/".join(map(str, labels)).encode()).digest()[:8], "big") >> 1


def derive_generator(*labels: int | str, device: torch.device | str = "cpu") -> torch.Generator:
    """A generator at the start of the stream named by `labels`."""
    return torch.Generator(device).manual_seed(derive_seed(*labels))


@contextmanager
def seeded(*labels: int | str) -> Iterator[None]:
    """Point torch's global CPU generator at a stream for a while, for code that takes no generator."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(derive_seed(*labels))
        yield
