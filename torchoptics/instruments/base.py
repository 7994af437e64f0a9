"""The 4f system that every instrument is: `image field = F⁻¹{F{object} · P}`."""

import difflib
import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypedDict

import numpy as np
import torch
from torch import Tensor

from .. import functional as F
from ..core import modes
from ..core.bessel import AIRY_ZERO
from ..core.component import Layer, PartOf
from ..core.grid import Grid, as_grid, padded_shape, pair
from ..core.inputs import as_real, checked
from ..core.quantity import LENGTH, NON_NEGATIVE, WAVELENGTH, Value, choice, count
from ..core.values import Values
from ..functional.padding import Boundary
from ..limits import check_array
from ..noise.detector import Detector
from ..pupils.pupil import Pupil
from .field import as_field_zernike
from .formation.coherent import image_field
from .formation.focal_spot import FocalSpot
from .formation.incoherent import plan_blur
from .formation.optics import Optics, View
from .formation.rehearsal import rehearse
from .illumination import Illumination, Incoherent

Position = Sequence[float] | None


class Options(TypedDict, total=False):
    """The keyword arguments that all instruments share; see `Instrument`."""

    pupil: Pupil | None
    spectrum: Value | None
    field_zernike: Mapping[int, Value] | None
    detector: Detector | None
    boundary: Boundary
    padding: float
    pixels: Literal["auto", "point", "area"]
    pupil_samples: int | None


class Instrument(Layer):
    """The base of all instruments: a pupil `P` with the cutoff frequency `NA/λ`, between object and image.

    The image is an upright intensity, and a clear, uniform object gives 1. A subclass declares its parameters
    and defines `numerical_aperture`, and `path` if it has aberrations of its own.

    Args:
        grid: The sampling of object and image.
        wavelength: In vacuum, in metres.
        illumination: `Incoherent()` by default.
        pupil: Aberrations and masks.
        spectrum: Relative weights (..., K) of broadband light. The last dimension of `wavelength` then
            lists the K wavelengths, and their images are summed.
        field_zernike: Further aberrations that vary over the field: `{Noll index: (..., rows, columns)}`
            in metres, at nodes that run from corner to corner. Images are blended between the nodes.
        detector: Records the image.
        boundary: What surrounds the object: its mirror images ("reflect"), "zero", its nearest pixels
            ("edge") or its repeats ("periodic").
        padding: The factor by which each side is extended against wrap-around, at least.
        pixels: "point" samples the image at pixel centres. "area" oversamples it and integrates over each
            pixel. "auto" integrates an incoherent image where the grid is coarser than `λ/(4 NA)`.
        pupil_samples: Samples across the pupil for incoherent PSFs; by default chosen from the grid and the
            aberrations. The PSF is computed over that many times `λ/(2 NA)`.

    >>> class Lens(Instrument):
    ...     def numerical_aperture(self, v):
    ...         return 1 / (2 * 8.0)  # At f/8.
    >>> round(float(Lens(Grid(32, 2e-6), 500e-9).resolution()) * 1e6, 2)
    4.88
    """

    illumination: Illumination
    grid_is_sensor = True
    """Whether the grid is a sensor's, so that pixels coarser than the PSF are no mistake."""

    def __init__(
        self,
        grid: Grid,
        wavelength: Value,
        illumination: Illumination | None = None,
        *,
        pupil: Pupil | None = None,
        spectrum: Value | None = None,
        field_zernike: Mapping[int, Value] | None = None,
        detector: Detector | None = None,
        boundary: Boundary = "reflect",
        padding: float = 2.0,
        pixels: Literal["auto", "point", "area"] = "auto",
        pupil_samples: int | None = None,
        **unknown: Any,
    ) -> None:
        super().__init__()
        if unknown:
            name, known = next(iter(unknown)), inspect.signature(type(self)).parameters
            close = difflib.get_close_matches(name, [*known, *Options.__annotations__], n=1)
            advice = f" Did you mean {close[0]!r}?" if close else ""
            raise TypeError(f"{type(self).__name__} has no argument {name!r}.{advice}")
        self.grid = as_grid(grid)
        self.declare("wavelength", wavelength, replace(WAVELENGTH, axes=int(spectrum is not None)))
        self.declare("spectrum", spectrum, replace(NON_NEGATIVE, axes=1, optional=True))
        self.declare_part("illumination", illumination, PartOf("illumination", Illumination, Incoherent))
        self.declare_part("pupil", pupil, PartOf("pupil", Pupil, Pupil))
        self.declare_part("field_zernike", field_zernike, as_field_zernike)
        self.declare_part("detector", detector, PartOf("detector", Detector))
        self.boundary, self.padding = boundary, padding
        check_array(
            "The transfer function", padded_shape(grid.shape, boundary, padding), "Use a smaller grid"
        )
        self.pixels = choice("pixels", pixels, ("auto", "point", "area"))
        self.pupil_samples = None if pupil_samples is None else count("pupil_samples", pupil_samples, 8)

    # What each instrument defines.

    def numerical_aperture(self, v: Values) -> Tensor | float:
        """The wavelength times the cutoff frequency, in the inverse units of the grid."""
        raise NotImplementedError(f"{type(self).__name__} must define numerical_aperture(self, v).")

    def path(self, v: Values, y: Tensor, x: Tensor) -> Tensor | None:
        """The instrument's own optical path, such as defocus, in metres at `y` and `x` in pupil radii.

        The points broadcast against each other and against `v.plane(...)`. Some lie beyond the rim.
        """
        return None

    def piston(self, v: Values) -> Tensor | None:
        """The path of the axial wave, if `path` leaves it out. Only complex fields show it."""
        return None

    def pupil_radius(self, v: Values) -> Tensor:
        """In metres; needed only by an instrument with the part `aperture`."""
        raise NotImplementedError(
            f"With an aperture, {type(self).__name__} must define pupil_radius(self, v)."
        )

    def optics(self, v: Values) -> Optics:
        """The instrument during one call, as image formation sees it."""
        return Optics(v)

    def form(self, v: Values, optics: Optics, scene: Tensor) -> Tensor:
        """All of `forward` before the detector."""
        return optics.light.image(optics, scene)

    def form_adjoint(self, v: Values, optics: Optics, image: Tensor) -> Tensor:
        """The adjoint of `form`."""
        return optics.light.adjoint(optics, as_real(image, self.grid.shape, "image"))

    # What all instruments offer.

    @property
    def output_grid(self) -> Grid:
        """The sampling of the optical image, before any binning in the detector."""
        return self.grid

    @property
    def takes_field(self) -> bool:
        """Whether the input is a complex field, and not an intensity."""
        return self.illumination.takes_field

    @property
    def random_psf(self) -> bool:
        """Whether each exposure has a PSF of its own, so that `psf` and `adjoint` take its `draw`."""
        return getattr(getattr(self, "atmosphere", None), "exposure", None) == "short"

    def forward(
        self, scene: Tensor, *, generator: torch.Generator | None = None, draw: Any = None, **overrides: Any
    ) -> Tensor:
        """The image of an intensity (..., H, W), or of a field under coherent or partially coherent light.

        `generator` and `draw` govern the detector's noise.
        """
        optics, scene = self._begin(scene, overrides)
        image = self.form(optics.v, optics, scene)
        if "detector" not in optics.v:
            if draw is not None:
                raise ValueError(f"This {type(self).__name__} has nothing random, so it takes no draw.")
            return image
        detector = optics.v.part("detector")
        return detector.owner(image, generator=generator, draw=draw, **detector.overrides)

    def sample(self, scene: Tensor, *, generator: torch.Generator | None = None, **overrides: Any) -> Any:
        """Draw all that is random in one exposure, for `forward(scene, draw=...)`; None if nothing is."""
        optics, scene = self._begin(scene, overrides)
        if "detector" not in optics.v:
            return None
        detector = optics.v.part("detector")
        return detector.owner.sample(
            self.form(optics.v, optics, scene), generator=generator, **detector.overrides
        )

    def adjoint(self, image: Tensor, **overrides: Any) -> Tensor:
        """The adjoint of incoherent imaging, without the detector."""
        image = as_real(image, None, "image")
        optics = self.optics(self.resolve(overrides, image))
        optics.v.batch_shape(image.shape[: -optics.light.owner.axes])
        return self.form_adjoint(optics.v, optics, image)

    def image_field(self, scene: Tensor, **overrides: Any) -> Tensor:
        """The complex image under coherent light, on `grid`, less the tilt of the light itself."""
        optics, scene = self._begin(scene, overrides)
        light = optics.light.owner
        if not light.takes_field:
            raise ValueError(f"{type(light).__name__} light forms no complex image. Use coherent light.")
        return optics.with_piston(image_field(optics, scene))

    def psf(self, grid: Grid | None = None, *, position: Position = None, **overrides: Any) -> Tensor:
        """The share of a luminous point's light in each pixel (..., H, W); the rest falls outside the grid.

        Args:
            grid: Other pixels than the instrument's.
            position: The point's (y, x) in the field, where the PSF varies. The PSF stays centred.
        """
        optics, grid = self._exposed(overrides), self._own_or(grid)
        view = self._view_at(optics, position)

        def build() -> Tensor:
            if grid == self.grid:
                optics.check_pixels(4)
            return optics.light.psf(optics, grid, view)

        return optics.cached(("psf", grid, view.name), build).clone()

    def otf(self, grid: Grid | None = None, *, position: Position = None, **overrides: Any) -> Tensor:
        """The complex incoherent transfer function at `grid.frequencies()`.

        It is the filter that the instrument applies with periodic edges, and 1 at zero frequency unless an
        amplitude mask absorbs light. The arguments are those of `psf`.
        """
        optics, grid = self._planar_optics(overrides), self._own_or(grid)
        view = self._view_at(optics, position)

        def build() -> Tensor:
            if grid.spacing == self.grid.spacing:
                optics.check_pixels(4)
            check_array("The transfer function", optics.batch + grid.shape, "Use a smaller grid or batch")
            kernel = torch.fft.irfft2(plan_blur(optics, grid, grid.shape, view).kernel, grid.shape)
            return F.otf(torch.fft.fftshift(kernel, (-2, -1)))

        return optics.cached(("otf", grid, view.name), build).clone()

    def mtf(self, grid: Grid | None = None, *, position: Position = None, **overrides: Any) -> Tensor:
        """The magnitude of `otf`, scaled to 1 at zero frequency."""
        magnitude = self.otf(grid, position=position, **overrides).abs()
        return magnitude / magnitude[..., magnitude.shape[-2] // 2, magnitude.shape[-1] // 2, None, None]

    def pupil_function(self, samples: int = 256, *, position: Position = None, **overrides: Any) -> Tensor:
        """The complex pupil (..., samples, samples) at the mean wavelength, with defocus.

        It is sampled on `Grid(samples, 2 / samples)`, in pupil radii. Contrast optics are not in it.
        """
        optics, step = self._exposed(overrides), 2 / count("samples", samples)
        check_array("The pupil", (*optics.batch, samples, samples), "Use fewer samples")
        y, x = Grid(samples, step).coordinates(optics.v.device)
        pupil = optics.pupil(y, x, (step, step), self._view_at(optics, position))
        return optics.with_piston(pupil.field(optics.mean_wavelength(), optics.v.dtype))

    def strehl(self, *, position: Position = None, **overrides: Any) -> Tensor:
        """The peak of the PSF, wherever it lies, over that of the same aperture with a flat wavefront."""
        return self._spot(position, overrides).strehl()

    def fwhm(self, *, position: Position = None, **overrides: Any) -> Tensor:
        """The full widths at half maximum (..., 2) along y and x through the peak, in the grid's units."""
        return self._spot(position, overrides).fwhm()

    def encircled_energy(self, radius: Value, *, position: Position = None, **overrides: Any) -> Tensor:
        """The share of the PSF's light within `radius` of the axis. Several radii add trailing dimensions."""
        spot, radii = self._spot(position, overrides), checked("radius", radius, LENGTH)
        if (seen := modes.read(radii, wait=True)) is not None:  # On an accelerator too.
            LENGTH.check("radius", seen)
        largest = math.nan if seen is None else float(seen.max())
        shares = spot.encircled_energy(radii.to(spot.width).flatten(), largest)
        return shares.reshape(shares.shape[:-1] + radii.shape)

    def resolution(self, **overrides: Any) -> Tensor:
        """The Rayleigh limit `0.61 λ/NA` in the grid's units: `1.22 λ/D` for a telescope."""
        optics = self.optics(self.resolve(overrides))
        return (AIRY_ZERO / (2 * math.pi) * optics.mean_wavelength() / optics.na)[..., 0, 0].to(
            optics.v.dtype
        )

    def check(self, v: Values) -> None:
        light = v.part("illumination")
        light.check_instrument(v)
        if light.owner.axes > 2 and "field_zernike" in v:
            raise ValueError(
                f"{type(light.owner).__name__} has one PSF across the field. Leave out field_zernike, "
                "or image tiles."
            )
        if "aperture" in v:
            self._check_aperture(v)
        if ("spectrum" in v) != bool(self.declared.quantities["wavelength"].axes):
            raise ValueError("A spectrum can be changed but not added or removed. Build another instrument.")
        if "spectrum" in v:
            weights, wavelengths = v.host("spectrum"), v.host("wavelength")
            if weights is not None and not weights.any(-1).all():
                raise ValueError("The spectrum is all zero, so there is no light. Give positive weights.")
            if weights is not None and wavelengths is not None and weights.shape[-1] != wavelengths.shape[-1]:
                raise ValueError(
                    f"spectrum has {weights.shape[-1]} weights for {wavelengths.shape[-1]} wavelengths. "
                    "Give one for each."
                )

    def _check_aperture(self, v: Values) -> None:
        """Refuse an aperture that the sampled pupil would cut."""
        reach, radius = v.part("aperture").reach(), float(np.max(rehearse(v, self.pupil_radius).value))
        if math.isinf(reach):
            raise ValueError("The aperture is endless. Bound it, as in Circle(4.0) - Spider(...).")
        if reach > 1.01 * radius:
            raise ValueError(
                f"The aperture reaches {reach:g} m from the axis, but the pupil's diameter is only "
                f"{2 * radius:g} m. Use a diameter of at least {2 * reach:g} m, or a smaller aperture."
            )

    def _begin(self, scene: Tensor, overrides: Mapping[str, Any]) -> tuple[Optics, Tensor]:
        optics = self.optics(self.resolve(overrides, scene if isinstance(scene, Tensor) else None))
        scene = optics.light.accept(scene, self.grid.shape)
        optics.v.batch_shape(scene.shape[: -optics.light.owner.axes])
        optics.check_seam(scene)
        return optics, scene

    def _exposed(self, overrides: Mapping[str, Any]) -> Optics:
        """The optics of one exposure, with whatever is random in them drawn."""
        return self.optics(self.resolve(overrides))

    def _own_or(self, grid: Grid | None) -> Grid:
        return Grid(self.grid.shape, self.grid.spacing) if grid is None else as_grid(grid)

    def _view_at(self, optics: Optics, position: Position) -> View:
        return optics.view_at(self.grid.offset if position is None else pair("position", position))

    def _spot(self, position: Position, overrides: Mapping[str, Any]) -> FocalSpot:
        optics = self._planar_optics(overrides)
        return FocalSpot(optics, self._view_at(optics, position))

    def _planar_optics(self, overrides: Mapping[str, Any]) -> Optics:
        optics = self._exposed(overrides)
        light = optics.light.owner
        if light.axes > 2 and not light.thick:
            raise ValueError(
                f"The transfer function and spot metrics are those of the scalar 2-D PSF, which "
                f"{type(light).__name__} does not use. Measure psf(), or pass illumination=Incoherent()."
            )
        return optics
