"""Defocus from a depth map: the scene as layers, the nearer of which hide the further."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...core import modes
from ...functional.filter import Filter
from ...functional.numeric import add_up
from ...functional.tracing import traced
from .incoherent import Patch, patches
from .optics import Optics, known, weighted
from .point_spread import choose_lattice

# Keeps divisions by a layer's blurred coverage well above the round-off of the transforms.
_FLOOR = 1e-4
_MOST_PARTS = 3
_MILD = 18  # Diffraction widths of blur.


def depth_patches(optics: Optics, layers: int) -> list[Patch]:
    """Each layer is filled in behind the nearer ones, blurred, and laid over those behind it."""
    v = optics.v
    uses = [name for name in optics.uses if name != "depth" or "depth_range" not in v]

    def blurs(count: int) -> list[list[Patch]]:
        nodes = _nodes(optics, count)
        distances, together = 1 / nodes.clamp(min=1e-30)[..., 0, 0], _together(optics, nodes)
        return [
            together.get(i) or patches(optics.changed(depth=None, object_distance=d))
            for i, d in enumerate(distances)
        ]

    def build() -> list[Patch]:
        for parts in range(1, _MOST_PARTS + 1):  # Split each step until blending is accurate.
            nodes = _nodes(optics, (layers - 1) * parts + 1)
            # How far each pixel has come from each layer towards the next.
            past = ((1 / v["depth"] - nodes[:-1]) / nodes.diff(dim=0).clamp(min=1e-12)).clamp(0, 1)
            if (excess := _excess(optics, nodes, past)) <= 1:
                break
        if 1 < excess < math.inf:
            optics.warn(
                "depth",
                f"the blur changes {excess:.2g} times too much from one layer to the next to blend them. Use "
                f"depth_layers={math.ceil(1.5 * excess * (layers - 1)) + 1}, in place of {layers}.",
            )
        ones = torch.ones_like(past[:1])
        shares = -torch.cat([ones, past, 0 * ones]).diff(dim=0).to(v.dtype)
        by_layer = optics.cached(("layers", len(nodes)), partial(blurs, len(nodes)), uses)
        if not (shares.requires_grad or traced()) and (seen := modes.read(shares)) is not None and seen.size:
            used = np.flatnonzero(seen.reshape(len(seen), -1).any(1)).tolist()
            shares, by_layer = shares[used], [by_layer[i] for i in used]
        return _occluded(shares, by_layer)

    return optics.cached("depth", build)


def _together(optics: Optics, nodes: Tensor) -> dict[int, list[Patch]]:
    """The blurs of the layers near the focus, if as one batch they can share a sparser pupil."""
    levels = modes.read(nodes - 1 / optics.v.plane("focus_distance"))
    if levels is None or not levels.size or optics.boundary == "edge":  # There each has its own padding.
        return {}
    widths = 2 * optics.cutoffs[1] * _blur_scale(optics)[0] * np.abs(levels).reshape(len(nodes), -1).max(1)
    if not (near := np.flatnonzero(widths < _MILD).tolist()):
        return {}
    distances = 1 / nodes[near[0] : near[-1] + 1, ..., 0, 0].clamp(min=1e-30)
    distances = distances.reshape(
        len(distances), *[1] * (len(optics.batch) + 1 - distances.ndim), *distances.shape[1:]
    )
    batch = optics.changed(depth=None, object_distance=distances)
    if not choose_lattice(batch, optics.grid, thrifty=True).sharp:
        return {}
    terms = patches(batch)
    return {
        near[0] + i: [term._replace(blur=term.blur._replace(kernel=term.blur.kernel[i])) for term in terms]
        for i in range(len(distances))
    }


def _blur_scale(optics: Optics) -> tuple[float, float]:
    """The blur's radius for each 1/m of defocus, and the least change of that radius that shows."""
    growth = known(optics.nominal_radius.value**2 / optics.nominal_na.value, 0.0)
    return growth, max(0.5 * min(optics.grid.spacing), known(0.5 / optics.cutoffs[0], 0.0))


def _nodes(optics: Optics, layers: int) -> Tensor:
    """Inverse distances (layers, ..., 1, 1), far to near at even steps of defocus.

    Where the steps are too long to blend, the layer next to the focus is moved onto it.
    """
    v = optics.v
    nearness, focus = 1 / v["depth"], 1 / v.plane("focus_distance")
    if "depth_range" in v:
        near, far = (1 / v.plane("depth_range")).unbind(-3)
    else:
        near, far = nearness.amax((-2, -1), keepdim=True), nearness.amin((-2, -1), keepdim=True)
    rank = max(focus.ndim, nearness.ndim, far.ndim)
    index = torch.arange(layers, dtype=far.dtype, device=v.device).reshape(-1, *[1] * rank)
    step, (growth, least) = (near - far) / (layers - 1), _blur_scale(optics)
    nearest = ((focus - far) / step.clamp(min=1e-12)).round().clamp(1, max(1, layers - 2))
    moved = (
        (index == nearest) & (index < layers - 1) & (far < focus) & (focus < near) & (growth * step > least)
    )
    return torch.where(moved, focus, far + index * step)


def _excess(optics: Optics, nodes: Tensor, past: Tensor) -> float:
    """The worst step between layers, over that at which their blend is 5 % off. Infinite if not known."""
    levels, between = modes.read(nodes - 1 / optics.v.plane("focus_distance")), modes.read(past)
    if levels is None or between is None:
        return math.inf
    growth, least = _blur_scale(optics)
    steps, radii = growth * np.diff(levels, axis=0), growth * np.abs(levels[1:] + levels[:-1]) / 2
    # The error is quadratic in the step, and a wide blur hides a step of a quarter of its radius.
    return float(np.max(steps / np.maximum(least, radii / 4) * np.sqrt(4 * between * (1 - between))))


def _occluded(shares: Tensor, by_layer: list[list[Patch]]) -> list[Patch]:
    def spread(mask: Tensor, terms: list[Patch]) -> Tensor:
        """A mask under a layer's blur, scaled so that a full one gives 1."""
        return add_up(
            Patch(before, Filter(k / k[..., :1, :1], size, "edge" if edge == "zero" else edge), after)(mask)
            for before, (k, size, edge), after in terms
        )

    weights, coverage, visible = [], shares.new_zeros(()), shares.new_ones(())
    for share, behind, terms in list(zip(shares, shares.cumsum(0), by_layer, strict=True))[::-1]:
        filled = spread(behind, terms).clamp(min=0) + _FLOOR
        opacity = spread(share, terms) / filled
        weights.append(visible / filled)
        coverage, visible = coverage + visible * opacity, visible * (1 - opacity)
    return [
        Patch(weighted(share, before), blur, weighted(weight / coverage, after))
        for share, weight, terms in zip(shares, weights[::-1], by_layer, strict=True)
        for before, blur, after in terms
    ]
