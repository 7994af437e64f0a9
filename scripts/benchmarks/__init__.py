"""Speed and memory beside peers. Each module has `comparisons(device)`; see `_harness`."""
