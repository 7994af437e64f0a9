"""Interleaved timing and peak memory of contenders that have been checked to agree."""

import contextlib
import ctypes
import gc
import importlib.util
import math
import re
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

SETTLING_SECONDS = 0.15


def difference(ours: Any, theirs: Any) -> float:
    """The largest difference between two arrays, as a share of the peak."""
    a, b = (x.numpy(force=True) if isinstance(x, torch.Tensor) else np.asarray(x) for x in (ours, theirs))
    return float(np.abs(a - b).max() / np.abs(b).max())


def installed(module: str) -> bool:
    """Whether an optional peer can be imported. Say so if not."""
    found = importlib.util.find_spec(module) is not None
    if not found:
        print(f"({module} is not installed; scripts/benchmark --install-peers adds it)")
    return found


@dataclass
class Comparison:
    """Our call beside its peers. Each call does the whole job and returns its result.

    Attributes:
        peers: Calls by name.
        targets: By peer, the least wanted ratio of its time to ours.
        error: How far a peer's result is from ours; for random results, a statistic of them.
        tolerance: The largest error at which the times are comparable.
        calls: Calls in one timing, for jobs too short to time alone.
    """

    name: str
    ours: Callable[[], Any]
    peers: dict[str, Callable[[], Any]]
    targets: dict[str, float] = field(default_factory=dict)
    error: Callable[[Any, Any], float] = difference
    tolerance: float = 1e-4
    calls: int = 1


def _status(name: str) -> float:
    match = re.search(rf"{name}:\s+(\d+) kB", Path("/proc/self/status").read_text())
    return int(match[1]) * 1024 if match else float("nan")


def peak_memory(call: Callable[[], Any], device: torch.device) -> float:
    """The most bytes that a call adds to the process, or to the GPU. NaN where the system cannot tell."""
    if hasattr(call, "peak_memory"):
        return call.peak_memory()
    gc.collect()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        call()
        return torch.cuda.max_memory_allocated(device) - before
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        resident = _status("VmRSS")
        call()
        return _status("VmHWM") - resident
    return float("nan")


def _mean_time(call: Callable[[], Any], calls: int, device: torch.device) -> float:
    start = time.perf_counter()
    for _ in range(calls):
        call()
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return (time.perf_counter() - start) / calls


def seconds(call: Callable[[], Any], calls: int, device: torch.device) -> float:
    """The mean time of one call. A peer in another process times itself.

    The last contender's idle threads spin for a while, so a short job first runs untimed for that long.
    """
    if hasattr(call, "seconds"):
        return call.seconds(calls)
    first = _mean_time(call, calls, device)
    if first * calls > 3 * SETTLING_SECONDS:
        return first
    calls = max(calls, math.ceil(SETTLING_SECONDS / first))
    _mean_time(call, calls, device)
    return _mean_time(call, calls, device)


def measure(case: Comparison, rounds: int, device: torch.device) -> Iterator[list[str]]:
    """One table row for each peer."""
    result = case.ours()
    errors = {name: case.error(result, peer()) for name, peer in case.peers.items()}
    del result
    for name, error in errors.items():
        if not error <= case.tolerance:
            raise SystemExit(
                f"{case.name}: {name} differs from ours by {error:.2g}, over {case.tolerance:g}."
            )
    contenders = {"": case.ours, **case.peers}
    timings = [{k: seconds(f, case.calls, device) for k, f in contenders.items()} for _ in range(rounds)]
    median = {name: statistics.median(t[name] for t in timings) for name in contenders}
    memory = {name: peak_memory(call, device) / 2**20 for name, call in contenders.items()}
    for name in case.peers:
        ratio, target = median[name] / median[""], case.targets.get(name)
        yield [
            case.name,
            name,
            f"{median[''] * 1e3:.4g} / {median[name] * 1e3:.4g}",
            f"{ratio:.2f}×",
            "" if target is None else f"{target:.3g}× {'met' if ratio >= target else 'MISSED'}",
            f"{memory['']:.0f} / {memory[name]:.0f}",
            f"{errors[name]:.0e}",
        ]
