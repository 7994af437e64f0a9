"""Accuracy against independent references. Each module has `checks()` and may have `figures(folder)`."""
