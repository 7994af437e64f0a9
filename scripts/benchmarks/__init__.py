"""Speed and memory. A module has `comparisons(device)` (see `_harness`), `report(device, rounds)` or both."""
