"""The point spread function of whatever a config names as `optics`."""

import warnings
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torchoptics import functional as F
from torchoptics.extend import Instrument

from ..calling import call_layer
from ..errors import UserError
from ..seeds import derive_generator

BOUNDARIES: tuple[Any, ...] = ("reflect", "zero", "edge", "periodic")
LARGEST_ERROR = 0.1
LARGEST_LOSS = 1e-3  # The share of the light that a pupil may absorb unnoticed.

_TRIED: WeakKeyDictionary[Any, str] = WeakKeyDictionary()
_VOLUMES: WeakKeyDictionary[Any, dict[tuple, Tensor]] = WeakKeyDictionary()


def psf_of(optics: Any, like: Tensor) -> Tensor:
    """The kernel with which `optics` blurs a batch `like`, (B, C, H, W) or (B, C, D, H, W).

    Its sum is the factor by which the optics scale the light, which for an instrument is taken to be 1; see
    `as_it_images`. A module without `psf()` is shown a point.
    """
    dims = like.ndim - 2
    if dims == 2 and isinstance(optics, Instrument):
        psf = optics.psf()  # The instrument keeps the light that falls outside this window.
        return psf / psf.sum((-2, -1), keepdim=True)
    if hasattr(optics, "psf") and not isinstance(optics, Instrument):
        return optics.psf()
    if dims == 2:
        return _response(optics, like.shape[1:], like)
    # Light from any plane reaches every other, which is further than an instrument's `psf()` may go.
    shape = (like.shape[1], 2 * like.shape[2] - 1, *like.shape[3:])
    if optics.state_dict() or torch.compiler.is_compiling():
        return _response(optics, shape, like)
    known, key = _VOLUMES.setdefault(optics, {}), (shape, like.device)
    if key not in known:
        with torch.inference_mode(False):
            known[key] = _response(optics, shape, like)
    return known[key]


def as_it_images(optics: Any) -> Any:
    """`optics`, or if they are an instrument that may do more than blur by a PSF of sum 1, a plain module.

    That is one whose pupil absorbs, or whose image is formed by the user's own code.
    """
    if not isinstance(optics, Instrument) or optics.takes_field:
        return optics
    steps = (optics.forward, optics.form, optics.illumination.image)
    if not all(step.__module__.startswith("torchoptics.") for step in steps):
        return _Probed(optics)
    absorbs = optics.illumination.axes == 2 and optics.otf().abs().amax((-2, -1)).min() < 1 - LARGEST_LOSS
    return _Probed(optics) if absorbs else optics


class _Probed(nn.Module):
    """An instrument that is known only by its images."""

    def __init__(self, instrument: Instrument) -> None:
        super().__init__()
        self.instrument, self.boundary = instrument, instrument.boundary

    def forward(self, scene: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return call_layer(self.instrument, scene, generator, detector=None)


def gain_of(optics: Any, like: Tensor) -> Tensor | float:
    """What `psf()` leaves out of the factor by which an instrument scales a plane's light."""
    if (probed := as_it_images(optics)) is optics:
        return 1.0
    boundary_of(probed, like)  # It warns if that is not all.
    return psf_of(probed, like).sum((-2, -1), keepdim=True)


def boundary_of(optics: Any, like: Tensor) -> Any:
    """What `optics` takes to lie beyond the edge. A module that does not say is tried on a random scene."""
    boundary = getattr(optics, "boundary", None)
    if boundary in BOUNDARIES and not isinstance(optics, _Probed):
        return boundary
    names: Sequence[Any] = [boundary] if boundary in BOUNDARIES else BOUNDARIES
    if optics not in _TRIED and not torch.compiler.is_compiling():
        with torch.no_grad():
            scene = torch.rand(1, *like.shape[1:], generator=derive_generator("scene")).to(like.device)
            image, psf = _light(optics, scene), psf_of(optics, like)
            errors = [(F.convolve(scene, psf, like.ndim - 2, name) - image).norm() for name in names]
        _TRIED[optics] = names[errors.index(min(errors))]
        if min(errors) > LARGEST_ERROR * image.norm():
            name = type(optics.instrument if isinstance(optics, _Probed) else optics).__name__
            warnings.warn(
                f"{name} is {min(errors) / image.norm():.0%} off a convolution. "
                "The baselines assume one, so they will do worse than a method that knows the optics.",
                stacklevel=1,
            )
    return _TRIED.get(optics, "reflect")


def _response(optics: Any, shape: Sequence[int], like: Tensor) -> Tensor:
    point = torch.zeros(1, *shape, device=like.device)
    middle: Any = (..., *(size // 2 for size in shape[1:]))
    point[middle] = 1
    return _light(optics, point)[0]


def _light(optics: Any, scene: Tensor) -> Tensor:
    """What a scene adds to the image of darkness."""
    quiet = {"detector": None} if isinstance(optics, Instrument) else {}
    lit, dark = (
        call_layer(optics, shown, derive_generator("point", device=scene.device), **quiet)
        for shown in (scene, torch.zeros_like(scene))
    )
    if lit.shape != scene.shape or lit.is_complex():
        raise UserError(
            f"{type(optics).__name__} has no psf(), and does not turn a point into a real image of the same "
            "shape. Give it a psf() method, or use network=unet."
        )
    return (lit - dark).float()
