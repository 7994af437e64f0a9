"""Recovering an object from its image."""

from .deconvolution import richardson_lucy, wiener

__all__ = ["richardson_lucy", "wiener"]
