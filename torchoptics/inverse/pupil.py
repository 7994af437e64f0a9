"""A pupil from the images of a point through focus."""

import math
from collections.abc import Sequence
from typing import Any, Literal, Unpack

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ..core.grid import Grid, as_grid, centred
from ..core.quantity import INDEX, NA, NON_NEGATIVE, WAVELENGTH, choice, count, number
from ..instruments.microscope import Microscope
from ..pupils.pupil import Pupil
from ..pupils.zernike import zernike_stack
from .data import Data, plane_positions, refuse_noise
from .lbfgs import minimise
from .operators import PLANE
from .point_model import Objective, PointModel
from .result import PupilResult
from .run import Options, Run

# The stack may fit best with its distances this much longer or shorter, before they count as wrong.
_STRETCH_LIMIT = 0.15
# Intensities below this share of the peak are weighted alike, as stray light limits them and not photons.
_FLOOR = 1e-2


def retrieve_pupil(
    stack: Tensor,
    grid: Grid,
    wavelength: float,
    na: float,
    defocus: Any,
    *,
    medium_index: float = 1.0,
    modes: int = 37,
    mask_size: int | None = None,
    smoothness: float = 1e-3,
    planes: Sequence[int] | slice | None = None,
    window: int | None = None,
    pixels: Literal["auto", "point", "area"] = "auto",
    **options: Unpack[Options],
) -> PupilResult:
    """Fit `brightness · Microscope.psf() + background` to the raw images of one point.

    Args:
        stack: (..., Z, H, W), with its background and camera offset.
        grid: Its sampling, at the object.
        wavelength: In vacuum, in metres.
        na: The numerical aperture.
        defocus: (Z,), as `Microscope` takes it. An error in the common origin shows as Noll 4, 11, ...
        medium_index: The refractive index of the immersion.
        modes: Fit Noll 4 to this.
        mask_size: Also fit amplitude and phase for each pixel of a mask this many across.
        smoothness: The weight of the masks' squared gradient.
        planes: Fit only these. `fit` and `correlation` cover the others too, as a test.
        window: Fit this many pixels across, about the point. By default, as many as the blur fills.
        pixels: As for `Microscope`.
        options: `iterations`, `tolerance`, `saturation`, `max_misfit`, `strict` and `progress`.

    Returns:
        A result whose `estimate` is the complex pupil on `Grid(128, 2 / 128)`, in pupil radii.
    """
    run = Run("retrieve_pupil", options, iterations=100, tolerance=1e-2)
    data = run.accept(stack, as_grid(grid).shape, 3)
    z, modes = plane_positions("defocus", defocus, data), count("modes", modes, 4)
    optics = Objective(
        number("wavelength", wavelength, WAVELENGTH),
        number("na", na, NA),
        number("medium_index", medium_index, INDEX),
        grid.spacing,
        choice("pixels", pixels, ("auto", "point", "area")),
    )
    Microscope(grid, wavelength, na, medium_index=medium_index)  # Refuses impossible optics.
    if max(grid.spacing) > 4 * optics.width:
        raise ValueError(
            f"Pixels of {max(grid.spacing):g} m cannot resolve a PSF that is {optics.width:.3g} m wide. Give "
            "their size at the object: the camera's pitch over the magnification."
        )
    chosen = _chosen(planes, z)
    across = 2 * optics.blur(float(z[chosen].abs().max()))
    rows, columns = (
        min(n, math.ceil(across / step) if window is None else count("window", window, 8))
        for n, step in zip(grid.shape, grid.spacing, strict=True)
    )
    spot = _Spot(data, chosen, (rows, columns))
    refuse_noise(spot.data)
    spacing, dtype = z.new_tensor(grid.spacing), data.values.dtype
    model = PointModel(optics, z[chosen], (rows, columns), spot.off_centre * spacing, modes, dtype)
    masks = (
        None if mask_size is None else _Masks(count("mask_size", mask_size, 4), modes, smoothness, spot.light)
    )

    def objective(radians: Tensor, levels: Tensor, *free: Tensor, stretch: Tensor | None = None) -> Tensor:
        mask, penalty = masks(free[0]) if masks and free else (None, 0.0)
        return (spot.loss(model(radians.flatten(0, -2), mask, stretch), levels) + penalty).reshape(data.batch)

    def batched(flat: Tensor) -> Tensor:
        return flat.reshape(*data.batch or (1,), *flat.shape[1:])

    start = [batched(_first_focus(model, spot, z[chosen])), batched(spot.light.new_zeros(len(spot.light), 2))]
    found = minimise(objective, start, data.batch, run)
    if masks is not None:
        found = minimise(objective, [*found, batched(masks.start)], data.batch, run)
    z_scale = _check_distances(objective, found, model, data, run)

    radians, levels = found[0].flatten(0, -2), found[1]
    mask = masks(found[2])[0] if masks else None
    path = radians.double() * (wavelength / (2 * math.pi))
    place = (spot.peak - z.new_tensor([n // 2 for n in grid.shape])) * spacing - path[:, [1, 0]] * (2 / na)
    radians = pad(radians[:, 2:], (2, 0))
    brightness, background = spot.levels(levels)
    if masks and mask is not None:
        passed = masks.throughput(mask)
        mask, brightness = mask / passed.sqrt()[:, None, None], brightness * passed
    whole = PointModel(optics, z, grid.shape, -place, modes, dtype)
    fit = whole(radians, mask) * brightness[:, None, None, None] + background[:, None, None, None]

    def shaped(flat: Tensor) -> Tensor:
        return flat.reshape((*data.batch, *flat.shape[1:]))

    zernike = shaped(pad(path[:, 2:], (3, 0)).to(dtype))
    pupil = (
        Pupil(zernike)
        if mask is None
        else Pupil(zernike, phase=shaped(mask.angle()), amplitude=shaped(mask.abs()))
    )
    fields = run.common(spot.shaped(data.batch), shaped(spot.crop(fit)[:, chosen])) | {"fit": shaped(fit)}
    result = PupilResult(
        pupil(Grid(128, 2 / 128), 1.0, wavelength),
        **fields,
        zernike=zernike,
        pupil=pupil,
        centre=shaped(place + z.new_tensor(grid.offset)),
        brightness=shaped(brightness),
        background=shaped(background),
        correlation=shaped(_correlation(spot.crop(fit), spot.crop(data.values))),
        z_scale=z_scale,
    )
    return run.finish(
        result, "the planes' distances and order, na, the pixel size, and that one point is in view"
    )


def _chosen(planes: Sequence[int] | slice | None, z: Tensor) -> Tensor:
    every = torch.arange(len(z), device=z.device)
    if planes is None:
        return every
    if not isinstance(planes, slice) and any(count("A plane's index", i, 0) >= len(z) for i in planes):
        raise ValueError(f"planes must be indices below {len(z)}, got {planes!r}.")
    chosen = every[planes if isinstance(planes, slice) else list(planes)]
    if len(z[chosen].unique()) < 2:
        raise ValueError(f"planes must select at least two different distances, got {planes!r}.")
    return chosen


def _correlation(a: Tensor, b: Tensor) -> Tensor:
    a, b = (t.double() - t.double().mean(PLANE, keepdim=True) for t in (a, b))
    return ((a * b).sum(PLANE) / (a.norm(dim=PLANE) * b.norm(dim=PLANE))).float()


class _Spot:
    """The window about the point, over a flat batch, and the loss within it."""

    def __init__(self, data: Data, chosen: Tensor, shape: tuple[int, int]) -> None:
        values = data.values.reshape(-1, *data.values.shape[-3:])[:, chosen]
        smooth = avg_pool2d(values.mean(1, keepdim=True), 5, 1, 2, count_include_pad=False)
        peak = torch.stack(torch.unravel_index(smooth.flatten(1).argmax(1), values.shape[-2:]), -1)
        size, self.shape = peak.new_tensor(shape), shape
        self.corner = torch.minimum(
            (peak - size // 2).clamp(min=0), peak.new_tensor(values.shape[-2:]) - size
        )
        self.peak, self.off_centre = peak.double(), (self.corner + size // 2 - peak).double()
        near = self.crop(values)
        self.data = Data(near, self.crop(data.valid)[:, chosen], (len(near),))
        rim = torch.cat([near[..., 0, :], near[..., -1, :], near[..., 0], near[..., -1]], -1)
        self.offset = rim.flatten(1).median(1)[0]
        noise = rim.diff().abs().flatten(1).median(1)[0]
        signal = near - self.data.spread(self.offset)
        top = signal.flatten(1).amax(1)
        self.light = torch.maximum(signal.sum(PLANE).mean(1), top)
        floor = torch.maximum(_FLOOR * top, 5 * noise) / self.light
        self.floor, self.background_step = self.data.spread(floor), (floor / math.prod(shape)).sqrt()
        self.root = self._root(signal / self.data.spread(self.light))

    def crop(self, stacks: Tensor) -> Tensor:
        pairs = zip(stacks.reshape(-1, *stacks.shape[-3:]), self.corner.tolist(), strict=True)
        return torch.stack([s[:, y : y + self.shape[0], x : x + self.shape[1]] for s, (y, x) in pairs])

    def shaped(self, batch: tuple[int, ...]) -> Data:
        shape = (*batch, *self.root.shape[1:])
        return Data(self.data.values.reshape(shape), self.data.valid.reshape(shape), batch)

    def levels(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        """Brightness and background in the data's units, from their well-scaled unknowns."""
        gain, lift = levels.reshape(-1, 2).unbind(1)
        return gain.exp() * self.light, lift * self.background_step * self.light + self.offset

    def _root(self, signal: Tensor) -> Tensor:
        return (signal + self.floor).clamp(min=self.floor / 100).sqrt()

    def loss(self, psf: Tensor, levels: Tensor) -> Tensor:
        gain, lift = levels.reshape(-1, 2).unbind(1)
        model = torch.addcmul(
            self.data.spread(lift * self.background_step), self.data.spread(gain.exp()), psf
        )
        return self.data.total((self._root(model) - self.root).square()) / psf.shape[1]


class _Masks:
    """Amplitude and phase for each pixel. The phase holds none of the fitted modes, so those stay whole."""

    def __init__(self, size: int, modes: int, smoothness: float, like: Tensor) -> None:
        axis = (centred(size, like.device) + (1 - size % 2) / 2) * (2 / size)
        y, x = axis[:, None], axis[None]
        inside = y**2 + x**2 <= 1
        if inside.sum() <= modes:
            raise ValueError(f"mask_size={size} has fewer pixels than modes={modes}. Use a larger mask.")
        basis = (zernike_stack(range(1, modes + 1), y, x) * inside).flatten(1)
        self.span = torch.linalg.qr(basis.T)[0].to(like.dtype)
        self.inside, self.weight = inside.to(like.dtype), number("smoothness", smoothness, NON_NEGATIVE)
        self.start, self.step = like.new_zeros(len(like), 2, size, size), size / 2

    def __call__(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """The complex mask (B, N, N) and its penalty."""
        free = free.reshape(self.start.shape) * self.step
        # Pixels share a step with their neighbours, so broad features are found first.
        free = free / 2 + avg_pool2d(free, 5, 1, 2, count_include_pad=False)
        amplitude, phase = free.flatten(2).unbind(1)
        both = torch.stack([amplitude, phase - phase @ self.span @ self.span.T], 1).reshape(free.shape)
        rough = sum(both.diff(dim=dim).square().sum((1, 2, 3)) for dim in PLANE)
        return (1 + both[:, 0]) * torch.exp(1j * both[:, 1]), self.weight / 10 * rough

    def throughput(self, mask: Tensor) -> Tensor:
        return (mask.abs().square() * self.inside).sum(PLANE) / self.inside.sum()


def _first_focus(model: PointModel, spot: _Spot, z: Tensor) -> Tensor:
    """The modes of the best of some guesses at where the focus is: as given, or at the brightest planes."""
    order = spot.data.values.flatten(2).amax(2).argsort(1, descending=True)
    shifts = torch.cat([z.new_zeros(len(order), 1), -z[order[:, :2]], -z[order[:, :1]] / 2], 1)
    guesses = shifts.to(spot.light.dtype).T[..., None] * model.refocus()
    losses = torch.stack([spot.loss(model(guess), guess.new_zeros(len(guess), 2)) for guess in guesses])
    return guesses[losses.argmin(0), torch.arange(len(order), device=z.device)]


def _check_distances(objective: Any, found: list[Tensor], model: PointModel, data: Data, run: Run) -> Tensor:
    """Free the scale of the distances, and fail where the fit runs away from those given."""
    step = 1 / float((model.z.std() * (model.axial * model.coverage).std()).clamp(min=1))
    trial = Run(run.name, {}, iterations=15)
    stretch = minimise(
        lambda extra, *rest: objective(*rest, stretch=extra.flatten() * step),
        [found[0].new_zeros(found[0].shape[:-1]), *found],
        data.batch,
        trial,
    )[0]
    scale = 1 + stretch.reshape(data.batch) * step
    worst = float(scale.flatten()[(scale - 1).abs().argmax()])
    run.fail(
        (scale - 1).abs() > _STRETCH_LIMIT,
        f"finds that the planes do not match their distances: they fit better at {worst:.2f} times those",
        "Check the step between planes, na, medium_index and the pixel size.",
    )
    return scale
