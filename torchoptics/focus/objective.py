"""One call's objective, sample and light, and the part of its pupil that is a function of the radius."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..core.learnable import Learnable
from ..core.quadrature import gauss_nodes
from ..core.values import Values
from ..functional.diffraction import defocus_path
from ..functional.numeric import abs2, add_up, on_device, phasor, safe_sqrt
from ..pupils.indices import zernike_order
from .known import Known
from .layers import Stratum, axial_index
from .polarization import Bend, Harmonics, collect
from .radial import PANEL

T = TypeVar("T")
Channels = tuple[tuple[tuple[int, Tensor], ...], ...]
"""For each field whose intensity counts, the order and the profile (..., n) of each of its harmonics."""


class PupilRings(NamedTuple):
    """The pupil on rings, scaled so that the field is `Σ size · wave · channel · i^m J_m(k NA ρ r) exp(imφ)`.

    Attributes:
        rho: Their radii (..., n), in pupil radii.
        size: Their quadrature weights times the amplitude.
        channels: The polarization and the masks.
        power: What each adds to the integral of the intensity over a plane, in m², unless it decays.
        clear_power: That integral (..., 1) for a beam that nothing reflects or damps.
    """

    rho: Tensor
    size: Tensor
    channels: Channels
    power: Tensor
    clear_power: Tensor


@dataclass(frozen=True)
class System:
    """All that a point spread function depends on.

    Attributes:
        v: The values of the layer that asks. Its `layers` and `apodization` are used.
        wavelength, na, index: Of batch shape; `index` is the immersion medium's.
        z: The planes (..., Z): what is added to the immersion layer.
        deeper: How far the emitter lies beyond its nominal depth, (..., Z) or (..., 1).
        polarization: None for the scalar model.
    """

    v: Values
    wavelength: Known
    na: Known
    index: Known
    z: Known
    deeper: Known | None
    polarization: Values | None
    pupil: Values | None
    masks: list[Values]

    @property
    def layers(self) -> Values | None:
        return self.v.part("layers") if "layers" in self.v else None

    @property
    def zernike(self) -> Values | None:
        return self.pupil.part("zernike") if self.pupil is not None and "zernike" in self.pupil else None

    @cached_property
    def details(self) -> list[str]:
        """What the pupil has besides Zernike modes. Such detail may scatter light without bound."""
        pupil = self.pupil
        return [] if pupil is None else [n for n in pupil.names() if n in pupil and n != "zernike"]

    @cached_property
    def bandwidth(self) -> Known:
        """`k NA`, the highest lateral wavenumber of the field."""
        return self.na / self.wavelength * (2 * math.pi)

    @cached_property
    def strata(self) -> list[Stratum]:
        """The layers that the light crosses. The emitter is in the last."""
        immersion = Stratum(self.z, self.index[..., None])
        if self.layers is not None:
            return self.layers.strata(immersion, self.deeper)
        return [immersion if self.deeper is None else immersion._replace(thickness=self.z + self.deeper)]

    @cached_property
    def planes(self) -> tuple[int, ...]:
        """The shape (..., Z) of the thicknesses together."""
        return np.broadcast_shapes(*(stratum.thickness.guess.shape for stratum in self.strata))

    @cached_property
    def edges(self) -> np.ndarray:
        """The nominal radii (..., E), from 0 to 1, between which the pupil is smooth."""
        fixed = self._fixed_edges()
        if (critical := self._critical()) is None:
            return fixed
        fixed = np.broadcast_to(fixed, (*critical.guess.shape[:-1], len(fixed)))
        return np.sort(np.concatenate([fixed, np.minimum(critical.guess, 1)], -1), -1)

    def _fixed_edges(self) -> np.ndarray:
        return np.array(sorted({0.0, 1.0, *(r for mask in self.masks for r in mask.edges())}))

    def _critical(self) -> Known | None:
        """The radius (..., 1) of the critical angle, unless it is surely outside the pupil."""
        if self.layers is None or "sample_index" not in self.layers:
            return None
        critical = (Known.of(self.layers, "sample_index") / self.na)[..., None]
        return None if critical.exact and critical.guess.min() >= 1 else critical

    def kept(self, tag: Hashable, build: Callable[["System"], T]) -> T:
        """The result of `build`, cached while only the thicknesses, the position or the pupil change."""
        knowns = {"wavelength": self.wavelength, "na": self.na, "index": self.index}
        parts = [part for part in (self.polarization, *self.masks) if part is not None]
        keys = [known.key() for known in knowns.values()] + [part.key() for part in parts]
        if self.layers is not None:
            keys.append(self.layers.key(["sample_index", "coverslip_index"]))
        if None in keys:
            return build(self)

        def anew() -> T:  # The cache chooses the device on which it is built.
            moved: dict[str, Any] = {
                n: Known(on_device(k.guess, self.v.device), k.guess) for n, k in knowns.items()
            }
            return build(replace(self, **moved))

        return self.v.owner.cached((tag, *keys), self.v, anew, ["apodization"])

    def carrier(self) -> Tensor:
        """The cycles (..., Z) of the wave along the axis, which `rings` leaves out."""
        return sum(t.value * n.value for t, n in self.strata) / self.wavelength.value.unsqueeze(-1)

    def asymmetry(self) -> str | None:
        """What rules out the spherical route, if anything does."""
        for mask in self.masks:
            if not mask.is_round():
                return f"the {type(mask.owner).__name__} mask"
        if self.details:
            return f"the pupil's {self.details[0].partition('.')[0]}"
        return None if self.zernike is None else _asymmetric_mode(self.zernike)

    def rings(self, nodes: int) -> PupilRings:
        """Sample the radius with `nodes` nodes between each two edges."""
        u, weight = gauss_nodes(nodes, self.v.device, PANEL)
        edges = on_device(self._fixed_edges(), self.v.device)
        if (critical := self._critical()) is not None:
            edges = edges.expand(*critical.guess.shape[:-1], -1)
            edges = torch.cat([edges, critical.value.clamp(max=1)], -1).sort(-1).values
        # Crowding the nodes at the edges removes the square-root singularity of the critical angle.
        inner, width = edges[..., :-1, None], edges.diff().unsqueeze(-1)
        rho = (inner + width * torch.sin(u * (math.pi / 2)) ** 2).flatten(-2)
        area = rho * (width * (weight * torch.sin(u * math.pi) * (math.pi / 2))).flatten(-2)
        amplitude, cos, channels = self.light(rho)
        peak = area * amplitude * (1 if self.polarization is None else (1 + cos) / 2)
        amplitude = amplitude / peak.sum(-1, keepdim=True)
        density = area * amplitude**2 * (2 * math.pi) / self.bandwidth.value.unsqueeze(-1) ** 2
        power = density * sum(abs2(f) for channel in channels for f in channel.values())
        rounded = tuple(tuple((m, f.to(self.v.complex_dtype)) for m, f in c.items()) for c in channels)
        return PupilRings(
            rho, (area * amplitude).to(self.v.dtype), rounded, power, density.sum(-1, keepdim=True)
        )

    def light(self, rho: Tensor) -> tuple[Tensor, Tensor, list[Harmonics]]:
        """At radii (..., n): the amplitude for each area of the pupil, `cos θ`, and the channels."""
        transverse = rho * self.na.value.unsqueeze(-1)
        sin = transverse / self.index.value.unsqueeze(-1)
        cos = (1 - sin * sin).clamp(min=1e-16).sqrt()
        return (
            self.v.part("apodization").amplitude(sin, cos) / cos,
            cos,
            self._channels(rho, transverse, sin, cos),
        )

    def wave(self, rho: Tensor, with_zernike: bool) -> tuple[Tensor, Tensor | None]:
        """What the layers do at radii (..., n): the phase factor (..., Z, n), and any decay."""
        square = (rho * self.na.value.unsqueeze(-1)).unsqueeze(-2) ** 2
        paths = [
            defocus_path(t.value[..., None], square, n.value[..., None], carrier=False)
            for t, n in self.strata
        ]
        if with_zernike and self.zernike is not None:
            paths.append(self.zernike.path(rho.new_zeros(1, 1), rho.unsqueeze(-2)))
        wavelength = self.wavelength.value[..., None, None]
        wave = phasor(add_up(paths) / wavelength - 0.25, self.v.dtype)
        if self.layers is None:
            return wave, None
        depth, sample = (part.value.unsqueeze(-1) for part in self.strata[-1])
        # Rays decay past the critical angle.
        decay = torch.where(depth < 0, 0.0, depth) * safe_sqrt(square - sample * sample)
        return wave, torch.exp(-2 * math.pi * decay / wavelength)

    def _channels(self, rho: Tensor, transverse: Tensor, sin: Tensor, cos: Tensor) -> list[Harmonics]:
        s = p = torch.ones_like(cos)
        if self.layers is not None and self.layers.owner.fresnel:
            s, p, sample = self.layers.transmission(self.index.value.unsqueeze(-1), transverse)
            sin, cos = transverse / sample, axial_index(sample, transverse) / sample
        if self.polarization is None:
            channels = [{0: (s + p) / 2}]
        else:
            bend = Bend((p * cos + s) / 2, p * sin * math.sqrt(0.5), (p * cos - s) / 2)
            channels = self.polarization.channels(bend)
        for mask in self.masks:
            factors = mask.harmonics(rho).items()
            channels = [collect((m + n, f * g) for m, f in c.items() for n, g in factors) for c in channels]
        return channels


def check_in_sample(system: System, what: str) -> None:
    """Refuse an emitter that has been moved out of the sample, into the coverslip."""
    if system.layers is not None and "sample_index" in system.layers:
        depth = system.strata[-1].thickness
        if depth.exact and depth.guess.min() < -1e-15:
            raise ValueError(
                f"{what} lies {-depth.guess.min():.4g} m inside the coverslip. Add at least that to the "
                "depth of GibsonLanni, from which it is measured."
            )


def _asymmetric_mode(v: Values) -> str | None:
    """The first mode with m ≠ 0 that is not surely a constant zero."""
    for name, indices in v.holders().items():
        # Also under no_grad, so that training and evaluation take the same route.
        given, values = v.overrides.get(name, getattr(v.owner, name)), v.host(name)
        trainable = v.varies(name) or isinstance(given, Learnable) or getattr(given, "requires_grad", False)
        for place, index in enumerate(indices):
            if zernike_order(index)[1] == 0:
                continue
            if trainable:
                return f"Zernike mode {index}, which is trainable"
            if values is None or values.reshape(-1, len(indices))[:, place].any():
                return f"Zernike mode {index}"
    return None
