"""The incoherent point spread function `|F⁻¹ P|²` on pixels, from a pupil sampled finely enough for it."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import functional as F
from ...core import modes
from ...core.grid import Grid, padded_shape
from ...functional.numeric import add_up, lift_round_off
from ...functional.padding import Shape, fast_length
from ...functional.psf import PSFPlan, one_period, plan_psf
from ...functional.zoom import Axis
from ...limits import check_array
from ...pupils.disc import Lattice
from ...pupils.pupil import PupilSamples
from .long_exposure import LongExposure
from .optics import NYQUIST_SLACK, WHOLE, Optics, SpectralLine, View, known
from .short_exposure import ShortExposure
from .wings import DIMMED, START, edge_light, embedded, plan_wings, undimming

_FEWEST_SAMPLES, _USUAL_SAMPLES, _SAMPLES_FOR_WINGS, _MOST_SAMPLES = 128, 512, 1024, 2048
_SAMPLES_FOR_SPIKES = 1536
_FEWEST_UNDIMMED = 64  # With fewer samples the gain would reach into the core.
_MANY_PUPILS = 8


class Spread(NamedTuple):
    """A PSF on pixels; the shares (..., 1, 1) of the light that are in its computed core, and that pass."""

    psf: Tensor
    held: Tensor | None
    throughput: Tensor


def spread(optics: Optics, grid: Grid, lattice: Lattice, view: View, frame: float) -> Spread:
    """The PSF on `grid`: computed as far as the lattice reaches, and continued from there by its wings.

    `frame` is the radius out to which spikes and halos must be right.
    """
    optics.check_wings(max(grid.extent) / 2)
    result = _spread(optics, grid, lattice, view, frame)
    if isinstance(optics, ShortExposure):
        optics.check_halo(grid, lattice.samples)
        return result._replace(psf=optics.with_halo(result.psf, grid, result.throughput))
    return result


def _spread(optics: Optics, grid: Grid, lattice: Lattice, view: View, frame: float) -> Spread:
    v, pupil = optics.v, sample_pupil(optics, lattice, view)
    throughput = pupil.power.sum((-2, -1), True) / pupil.area
    nominal = known(lattice.samples / (4 * optics.cutoffs[1]), math.inf)
    halves = [n // 2 * d for n, d in zip(grid.shape, grid.spacing, strict=True)]
    # The halo of seeing aliases, and shows the dimming by the soft rim, well before the fade.
    furthest = max(halves) * (2 if isinstance(optics, LongExposure) else 1)
    # What the soft rim takes from the wings returns as a veil, except under "zero". There it is put back:
    # directly where the edges' light is known, and else by the law that continues the PSF.
    dimmed = optics.boundary == "zero" and lattice.samples >= _FEWEST_UNDIMMED and not any(grid.offset)
    dimmed = dimmed and "atmosphere" not in v and not _has_spikes(optics)
    onset, rough = START * DIMMED * nominal, _may_scatter(optics)
    wide = not lattice.sharp and 1.4 * optics.blur > onset  # A sharpened rim needs no gain that near.
    mixed = dimmed and (wide or "amplitude" in v.part("pupil") or (rough and "aperture" in v))

    def reach() -> Tensor:
        return lattice.samples / (4 * optics.highest_cutoff())

    if any(grid.offset) or furthest <= (DIMMED if mixed else 0.75 if lattice.sharp else START) * nominal:
        _check_wings(optics, lattice, frame)
        psf = _on_pixels(optics, pupil, lattice, grid)
        if dimmed and not mixed and math.hypot(*halves) > onset:
            gain, lost = optics.cached(
                ("rim", lattice, grid), lambda: undimming(grid, reach(), lattice, v.dtype), optics.scale_uses
            )
            psf = psf + lost if rough else psf * gain  # A halo is not dimmed, so it takes no gain.
        return Spread(psf, None, throughput)
    finer = optics.refinement(lattice.samples) if isinstance(optics, LongExposure) else 1
    wider = max(1, finer // 2)
    radius = nominal * wider * (1 if optics.cutoff_is_known else 1.25)
    within = Grid([2 * math.ceil(radius / step) + 1 for step in grid.spacing], grid.spacing)
    kept, law = optics.cached(
        ("wings", lattice, grid, wider),
        lambda: plan_wings(within, grid, reach(), lattice, v.dtype, wider),
        optics.scale_uses,
    )
    core = _on_pixels(optics, pupil, lattice, within, finer) * kept
    held = core.sum((-2, -1), True)
    if isinstance(optics, LongExposure):
        lacking, (halo, scattered) = optics.faded(pupil), optics.halo(grid, reach() * wider)
        core = core * ((throughput * (1 - scattered) - lacking) / held)  # Less what aliased into it.
        psf = torch.addcmul(embedded(core, grid.shape), halo, throughput)
    else:
        lacking, psf = (throughput - held).clamp(min=0), embedded(core, grid.shape)
    _check_wings(optics, lattice, frame, lacking)
    return Spread(torch.addcmul(psf, lacking, law), held, throughput)


def point_spread(optics: Optics, grid: Grid, view: View = WHOLE) -> Tensor:
    """The share of a point's light in each pixel of `grid`."""
    check_array("The PSF", optics.batch + grid.shape, "Use a smaller grid or batch", optics.v.dtype.itemsize)
    rows, columns = (
        n + 2 * round(abs(o) / d) for n, o, d in zip(grid.shape, grid.offset, grid.spacing, strict=True)
    )
    spanned = Grid((rows, columns), grid.spacing)
    window = kernel_window(optics, spanned, padded_shape(spanned.shape, optics.boundary, optics.padding))
    frame = max(spanned.extent) / 2
    result = spread(optics, grid, choose_lattice(optics, window, frame), view, frame)
    if grid == optics.grid and min(grid.shape) > 1:
        check_fit(optics, result, grid, 0.5, "Use a wider grid, or pass one to psf().")
    return result.psf


def density(
    optics: Optics,
    pupil: PupilSamples,
    lattice: Lattice,
    axes: tuple[Axis, Axis],
    area: float = 1.0,
    pixel: tuple[Tensor, Tensor] | None = None,
    finer: int = 1,
) -> Tensor:
    """Light per `area` at the points of `axes`, as a share of what enters the aperture."""
    v, light = optics.v, pupil.area / area
    shape = (*optics.batch, max(axes[0].length, lattice.length), axes[1].length)
    check_array("The PSF", shape, "Use a smaller grid or batch, or finer pixels", v.complex_dtype.itemsize)

    def plan(line: SpectralLine) -> PSFPlan:
        source = (Axis(lattice.length, (line.cutoff * (2 / lattice.samples))[..., 0, 0]),) * 2
        scale = one_period(source, axes, v.device, v.dtype) * line.weight.to(v.dtype)
        return plan_psf(source, axes, v.device, v.dtype)._replace(scale=scale)

    if isinstance(optics, LongExposure):
        lines = optics.lines()
        return add_up(optics.mean_light(x, pupil, lattice.samples, axes, pixel, finer) for x in lines) / light

    def build() -> list[tuple[PSFPlan, Tensor]]:
        return [(plan(line), line.wavelength) for line in optics.lines()]

    fixed = not any(isinstance(x, Tensor) for axis in axes for x in axis)
    plans = optics.cached(("zoom", lattice, axes), build, optics.scale_uses) if fixed else build()
    return add_up(psf(pupil.strips(wavelength, v.dtype), light) for psf, wavelength in plans)


def _on_pixels(optics: Optics, pupil: PupilSamples, lattice: Lattice, grid: Grid, finer: int = 1) -> Tensor:
    """The share of the light in each pixel of `grid`, by the instrument's rule for `pixels`."""
    factors = [math.ceil(known(4 * optics.cutoffs[1] * step, 1.0) / NYQUIST_SLACK) for step in grid.spacing]
    y, x = map(Axis, grid.shape, grid.spacing, grid.offset)
    if optics.pixels == "point" or (optics.pixels == "auto" and max(factors) == 1):
        return density(optics, pupil, lattice, (y, x), grid.cell_area, None, finer)
    # In a batch, "auto" integrates only those members for which the grid is coarse.
    fill = (4 * optics.highest_cutoff() * max(grid.spacing) > NYQUIST_SLACK) | (optics.pixels == "area")
    if isinstance(optics, LongExposure):
        pixel = fill.double() * grid.spacing[0], fill.double() * grid.spacing[1]
        return density(optics, pupil, lattice, (y, x), grid.cell_area, pixel, finer)
    # On a Nyquist grid the mean over a pixel is exact. A margin takes its wrap-around.
    counts = [fast_length(n + 2 * math.ceil(8 / f)) for n, f in zip(grid.shape, factors, strict=True)]
    y, x = (Axis(counts[i] * factors[i], grid.spacing[i] / factors[i], grid.offset[i]) for i in (0, 1))
    fine = density(optics, pupil, lattice, (y, x), grid.cell_area)
    return lift_round_off(F.pixel_average(fine, factors, grid.shape, fill=fill.to(fine.dtype)))


# How finely the pupil is sampled, and whether that was enough.


def _power_of_two(value: float) -> int:
    """Round up, except just above a power of two, where round numbers in a set-up tend to land."""
    return 2 ** math.ceil(math.log2(max(value, 1.0)) - 0.07)


def _has_spikes(optics: Optics) -> bool:
    return "aperture" in optics.v and optics.v.part("aperture").has_straight_edges()


def _may_scatter(optics: Optics) -> bool:
    pupil = optics.v.part("pupil")
    return bool(pupil.parts("terms")) or "phase" in pupil or "amplitude" in pupil


def followed(optics: Optics, grid: Grid) -> float:
    """The `frame` for images on `grid`. Halos err less than spikes, and "edge" keeps its released numbers."""
    whole = _has_spikes(optics) and optics.boundary in ("zero", "reflect")
    return max(grid.extent) * (1 if whole else 2 / 3)


def choose_lattice(optics: Optics, window: Grid, frame: float = 0.0, thrifty: bool = False) -> Lattice:
    """`M` samples across the pupil give the PSF over `M` diffraction widths `1 / (2 cutoff)`.

    Args:
        optics: The call.
        window: The pixels on which the PSF is wanted.
        frame: The radius out to which spikes and halos are wanted.
        thrifty: Whether many smooth, round pupils may have fewer samples and a sharpened rim.
    """
    if optics.pupil_samples is not None:
        return Lattice(optics.pupil_samples)
    v, cutoff, pupil = optics.v, optics.cutoffs[1], optics.v.part("pupil")
    widths, blur = known(2 * cutoff * max(window.extent), _USUAL_SAMPLES), known(2 * cutoff * optics.blur, 0)
    masks = [size for name in ("phase", "amplitude") if name in pupil for size in pupil[name].shape[-2:]]
    unread = optics.unread()
    plain = not (masks or pupil.parts("terms") or "aperture" in v or "atmosphere" in v or unread)
    if thrifty and plain and math.prod(optics.batch) >= _MANY_PUPILS and blur < 20:
        return Lattice(16 * math.ceil(max(72, 10 * blur) / 16), sharp=True)
    wanted = max(
        _FEWEST_SAMPLES * (2 if "aperture" in v else 1),
        min(2 * widths, _USUAL_SAMPLES),
        min(widths, max(window.shape) / 2),
        _USUAL_SAMPLES if unread else min(16 * blur, _USUAL_SAMPLES),
        min(4 * blur, _MOST_SAMPLES),
        min(2 * max(masks, default=0), _USUAL_SAMPLES),
    )
    for_wings = known(_for_wings(optics, frame), 0)
    if _has_spikes(optics) and optics.boundary in ("zero", "reflect"):
        return Lattice(max(_power_of_two(wanted), min(64 * math.ceil(for_wings / 66), _SAMPLES_FOR_SPIKES)))
    if _has_spikes(optics) or pupil.parts("terms"):
        wanted = max(wanted, min(for_wings, _SAMPLES_FOR_WINGS))
    return Lattice(_power_of_two(wanted))


def _for_wings(optics: Optics, radius: float) -> float:
    """The samples with which spikes are within a fifth of their light out to `radius`."""
    return 12 * optics.cutoffs[1] * radius


def kernel_window(optics: Optics, grid: Grid, size: Shape) -> Grid:
    """How far about its centre the PSF is needed for a filter of `size` on `grid`: an odd count of pixels."""
    counts = list(size)
    if size == grid.shape:  # The wings wrap around, so follow them for some periods.
        for i in (0, 1):
            counts[i] *= min(8, max(2, _power_of_two(known(32 / (optics.cutoffs[0] * grid.extent[i]), 2))))
    for i in (0, 1):
        if grid.shape[i] == 1:  # The object is constant along this axis, so the PSF is summed along it.
            counts[i] = max(1, round(counts[1 - i] * grid.spacing[1 - i] / grid.spacing[i]))
    return Grid([n - 1 + n % 2 for n in counts], grid.spacing)


def sample_pupil(optics: Optics, lattice: Lattice, view: View = WHOLE) -> PupilSamples:
    shape = (*optics.batch, lattice.length, lattice.length)
    check_array("The pupil", shape, "Use fewer pupil_samples or a smaller batch")
    if view.path is None:  # An optical path serves every wavelength.
        uses = [name for name in optics.uses if name not in ("wavelength", "spectrum")]
        pupil = optics.cached(
            ("pupil", lattice), lambda: optics.on_lattice(lattice), uses + optics.nominal_path.uses
        )
    else:
        pupil = optics.on_lattice(lattice, view)
    smooth = view.path is None and not optics.v.part("pupil").parts("terms")
    if not smooth or 16 * optics.cutoffs[1] * optics.blur > lattice.samples:
        _check_steps(optics, pupil, lattice.samples)
    return pupil


def _check_steps(optics: Optics, pupil: PupilSamples, samples: int) -> None:
    """Warn if the wavefront moves by over half a wave between samples, on more than a few borders."""
    path, coverage = modes.read(pupil.path), modes.read(pupil.disc.coverage)
    half_wave = float(optics.v.nominal("wavelength").min()) / 2
    if path is None or coverage is None or path.ndim < 2 or not path.size or np.ptp(path) <= half_wave:
        return
    for rows, inside in ((path, coverage > 0.99), (path.swapaxes(-1, -2), coverage.swapaxes(-1, -2) > 0.99)):
        if rows.shape[-2] == 1:
            continue
        inside = inside[..., 1:, :] & inside[..., :-1, :]
        steps = np.abs(np.diff(rows, axis=-2)) * inside
        if ((steps > half_wave).sum((-2, -1)) > 0.05 * inside.sum((-2, -1))).any():
            optics.warn(
                "blur",
                f"the wavefront changes by up to {steps.max() / (2 * half_wave):.3g} waves between "
                f"neighbours among {samples} pupil samples, so the PSF is aliased. Use "
                f"pupil_samples={math.ceil(1.2 * samples * steps.max() / half_wave)}, or less aberration.",
            )


def _check_wings(optics: Optics, lattice: Lattice, frame: float, lacking: Tensor | None = None) -> None:
    """Warn if spikes or a halo go on where the PSF has become the smooth wings of a round pupil."""
    needed, v = _for_wings(optics, frame), optics.v
    if not needed > 1.05 * lattice.samples:
        return
    rough = _may_scatter(optics) and "atmosphere" not in v
    seen = modes.read(lacking) if rough and lacking is not None else None
    rims = 2 if "aperture" in v else 1  # An obscured pupil has more edge for its area.
    scatters = seen is not None and seen.max() > 1.3 * rims * edge_light(lattice.samples)
    if scatters or _has_spikes(optics):
        optics.warn(
            "wings",
            f"{lattice.samples} pupil samples follow the {'scattered light' if scatters else 'spikes'} to "
            f"{frame * lattice.samples / needed:.3g} from a point, but the picture reaches {frame:.3g}. Use "
            f"pupil_samples={math.ceil(needed)}, or a narrower grid.",
        )


def check_fit(optics: Optics, result: Spread, grid: Grid, least: float, fix: str) -> None:
    """Warn if less than the share `least` of the light that passes is both computed and on `grid`."""
    if not result.psf.is_cpu:
        return
    held = result.psf.detach().sum((-2, -1), True)
    held = held if result.held is None else torch.minimum(held, result.held)
    if (seen := modes.read(held / result.throughput)) is not None and seen.size and seen.min() < least:
        width = max(2 * optics.blur + 4 / optics.cutoffs[0], 2 * min(grid.extent))
        optics.warn(
            "blur",
            f"only {seen.min():.1%} of the PSF's light lies within the {min(grid.extent):.3g} across which "
            f"it is computed; it needs {width:.3g} or more. {fix}",
        )
