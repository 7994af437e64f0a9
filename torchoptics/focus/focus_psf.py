"""The point spread function of a high-NA objective."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from ..core.component import Layer, PartOf
from ..core.grid import Grid, as_grid
from ..core.quantity import INDEX, NA, WAVELENGTH, Held, Quantity, Value, choice, count, number
from ..core.values import Values
from ..functional.carrier import with_carrier
from ..functional.numeric import phasor
from ..functional.zoom import Axis
from ..limits import check_array
from ..pupils.pupil import Pupil
from .debye import plan
from .known import Known, largest
from .layers import GibsonLanni, check_na
from .objective import System, check_in_sample
from .polarization import FreeDipole, Polarization, as_polarization, check_model
from .radial import FocalPoints, unfold
from .route import Route
from .shaping import Apodization, Mask, as_masks


@dataclass(frozen=True)
class OneOrList(Quantity):
    """A list along the last dimension, for which one number may stand."""

    def accept(self, name: str, value: Any) -> Held:
        return Quantity.accept(replace(self, axes=0), name, value)


_IN_METRES = "Positions are in metres: write 0.5e-6 for 0.5 µm."
_PLANES = OneOrList("m", at_least=-0.1, at_most=0.1, axes=1, typical=1e-7, hint=_IN_METRES)
POSITION = Quantity("m", at_least=-0.1, at_most=0.1, axes=1, length=3, typical=1e-7, hint=_IN_METRES)


class FocusPSF(Layer):
    """The scalar or vectorial (Richards-Wolf) focus of an objective, or its image of a dipole.

    `E(r) ∝ −i ∬ a(s) exp(iW(s)) e∞(s) exp(ik n_i s·r) dΩ`, scaled so that the intensity is 1 at the peak of
    the same lens and apodization with uniform polarization and no layers, pupil or mask.

    Args:
        grid: The points of each plane, in the sample.
        wavelength: In vacuum, in metres.
        na: The numerical aperture, at most `immersion_index`.
        immersion_index: The index `n_i` in front of the objective.
        z: The planes (..., Z) in metres; +z thickens the immersion layer. One number gives no Z dimension.
        vectorial: Whether to follow the polarization.
        polarization: "circular" (which is "left"), "right", "x", "y", "radial", "azimuthal" or an
            `Elliptical` for a focused beam; a `Dipole` or `FreeDipole` for an emitter's image.
        layers: The sample, coverslip and immersion medium.
        pupil: Zernike aberrations and pixelated masks.
        mask: A `Vortex`, `Astigmatic` or `DoubleHelix`, or a list of them.
        apodization: By default aplanatic, with a flat beam.
        position: The emitter's (z, y, x) in metres. Its z is a move through the sample, away from an
            objective that stays where it is.
        method: "spherical" needs a symmetric pupil and "cartesian" takes any; "auto" picks.
        pupil_samples: Along the radius (spherical) or across the pupil (Cartesian). By default enough.

    >>> psf = FocusPSF(Grid(33, 50e-9), wavelength=600e-9, na=1.4, immersion_index=1.515, z=[0, 0.5e-6])
    >>> [round(float(plane[16, 16]), 4) for plane in psf()]
    [1.0, 0.0953]
    """

    def __init__(
        self,
        grid: Grid,
        wavelength: Value,
        na: Value,
        *,
        immersion_index: Value = 1.0,
        z: Value = 0.0,
        vectorial: bool = True,
        polarization: str | Polarization = "circular",
        layers: GibsonLanni | None = None,
        pupil: Pupil | None = None,
        mask: Mask | list[Mask] | None = None,
        apodization: Apodization | None = None,
        position: Value | None = None,
        method: Literal["auto", "spherical", "cartesian"] = "auto",
        pupil_samples: int | None = None,
    ) -> None:
        super().__init__()
        self.grid = as_grid(grid)
        number("The grid's spacing", max(self.grid.spacing), Quantity("m", at_most=1e-2, hint=_IN_METRES))
        self.declare("wavelength", wavelength, WAVELENGTH)
        self.declare("na", na, NA)
        self.declare("immersion_index", immersion_index, INDEX)
        self.declare("z", z, _PLANES)
        self.declare("position", position, replace(POSITION, optional=True))
        self.declare_part("polarization", polarization, as_polarization)
        self.declare_part("layers", layers, PartOf("layers", GibsonLanni))
        self.declare_part("pupil", pupil, PartOf("pupil", Pupil))
        self.declare_part("mask", mask, as_masks)
        self.declare_part("apodization", apodization, PartOf("apodization", Apodization, Apodization))
        self.vectorial, self.method, self.pupil_samples = vectorial, method, pupil_samples
        self.system(self.resolve())

    def forward(self, **overrides: Any) -> Tensor:
        """The intensity `|E|²`, of shape (..., Z, H, W)."""
        v = self.resolve(overrides)

        def build() -> tuple[Tensor, Tensor | None]:
            values, pixels = self._route(v).folded_intensity()
            return values if v.shape("z") else values.squeeze(-2), pixels

        values, pixels = self.cached("intensity", v, build)
        return unfold(values.clone() if pixels is None else values, pixels, self.grid.shape)

    def field(self, **overrides: Any) -> Tensor:
        """The complex field: (..., 3, Z, H, W) for `(E_x, E_y, E_z)`, or (..., Z, H, W) if scalar.

        A dipole's is the field on the camera, which has no z component.
        """
        v = self.resolve(overrides)
        if self.vectorial and isinstance(v.part("polarization").owner, FreeDipole):
            raise ValueError(
                "A FreeDipole is incoherent and has no field. Take those of three fixed Dipoles."
            )
        return self.cached("field", v, lambda: self._field(v)).clone(memory_format=torch.contiguous_format)

    def pupil_fields(self, y: Tensor, x: Tensor, **overrides: Any) -> Tensor:
        """The mutually incoherent parts (..., C, M, N) of the light in the pupil at `z = 0`, at any scale.

        They hold the apodization, polarization, layers and masks, but neither the rim nor the `pupil`. With
        those, the PSF is `Σ |F⁻¹ part|²`. `y` and `x` broadcast to (M, N) points in pupil radii.
        """
        system = self.system(self.resolve(overrides | {"z": 0.0}, y))
        y, x = torch.broadcast_tensors(y.double(), x.double())
        rho, azimuth = torch.hypot(y, x).flatten().clamp(max=1), torch.atan2(y, x).flatten()
        (amplitude, _, channels), (wave, fading) = system.light(rho), system.wave(rho, False)
        parts = [sum(f * torch.exp(1j * m * azimuth) for m, f in channel.items()) for channel in channels]
        light = torch.stack(torch.broadcast_tensors(*parts), -2) * wave * amplitude.unsqueeze(-2)
        light = (light if fading is None else light * fading).unflatten(-1, y.shape)
        cycles = sum(mask.path(y, x) for mask in system.masks) / system.v.plane("wavelength")
        return (light * phasor(cycles, system.v.dtype).unsqueeze(-3)).to(system.v.complex_dtype)

    def _field(self, v: Values) -> Tensor:
        route = self._route(v)
        channels, cycles = route.field().unbind(-4), route.system.carrier()[..., None, None]
        field = channels[0]
        if self.vectorial:
            left, right = (channel * math.sqrt(0.5) for channel in channels[:2])
            axial = channels[2] if len(channels) > 2 else torch.zeros_like(left)
            field = torch.stack([left + right, 1j * (left - right), axial], -4)
            cycles = cycles.unsqueeze(-4)
        field = with_carrier(field * phasor(cycles.detach(), v.dtype), cycles)
        return field if v.shape("z") else field.squeeze(-3)

    def check(self, v: Values) -> None:
        choice("method", self.method, ("auto", "spherical", "cartesian"))
        if self.pupil_samples is not None:
            count("pupil_samples", self.pupil_samples, 2)
        check_model(v.part("polarization"), self.vectorial)
        v.batch_shape()
        check_na(v.host("na"), "immersion_index", v.host("immersion_index"))
        if "layers" in v:
            v.part("layers").check_na(v.host("na"))

    def system(self, v: Values, deeper: Known | None = None) -> System:
        """The checked system, for an emitter moved by `deeper` (..., 1) or else to `position`."""
        if deeper is None and "position" in v:
            deeper = Known.of(v, "position")[..., :1]
        # A fixed list of planes is copied to an accelerator only once.
        kept = None if v.device.type == "cpu" else self.cached("z", v, lambda: v["z"].clone(), ["z"])
        z = Known.of(v, "z", kept)
        system = System(
            v,
            Known.of(v, "wavelength"),
            Known.of(v, "na"),
            Known.of(v, "immersion_index"),
            z=z if z.guess.ndim else z[None],
            deeper=deeper,
            polarization=v.part("polarization") if self.vectorial else None,
            pupil=v.part("pupil") if "pupil" in v else None,
            masks=v.parts("mask"),
        )
        check_in_sample(system, "The emitter's position")
        if self.method == "spherical" and (reason := system.asymmetry()):
            raise ValueError(
                f"method='spherical' needs a pupil of rotational symmetry, but this one has {reason}. "
                "Use method='auto' or 'cartesian'."
            )
        return system

    def _route(self, v: Values) -> Route:
        system, grid = self.system(v), self.grid
        shape = (*v.batch_shape(), system.z.guess.shape[-1], *grid.shape)
        check_array("The PSF", shape, "Use a smaller grid or batch, or fewer planes")
        axes, reach = [], []
        for i, offset in enumerate(grid.offset):
            centre = Known.of(v, "position")[..., i + 1] * -1 + offset if "position" in v else None
            axes.append(Axis(grid.shape[i], grid.spacing[i], offset if centre is None else centre.value))
            reach.append(largest(offset if centre is None else centre.guess) + grid.extent[i] / 2)
        return plan(
            system, FocalPoints((axes[0], axes[1]), math.hypot(*reach)), self.method, self.pupil_samples
        )
