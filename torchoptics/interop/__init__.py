"""Adapters to other libraries, each of which is an optional extra."""

from .physics import deepinv_physics

__all__ = ["deepinv_physics"]
