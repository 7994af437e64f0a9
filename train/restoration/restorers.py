"""The ways to restore a channel, and the work of applying them to a whole file."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchoptics.inverse import PreparedPSF, richardson_lucy, total_variation, tune_deconvolution, wiener

from ..errors import UserError
from ..model import Model, check_estimate
from ..seeds import seeded
from .survey import Survey, as_tensor
from .tiling import Tiling

SOLVERS: dict[str, Callable[..., Tensor]] = {
    "wiener": wiener,
    "richardson_lucy": richardson_lucy,
    "total_variation": total_variation,
}
OPTIONS = {
    "wiener": ("regularization",),
    "richardson_lucy": ("iterations", "accelerate"),
    "total_variation": ("iterations", "weight", "likelihood"),
    "network": ("steps",),
}


class Restorer(NamedTuple):
    """How one channel is restored.

    Attributes:
        restore: Maps a tile `(planes, h, w)` to its result. Both are in counts.
        offset: The counts of a dark pixel.
        settings: What was given or chosen, for the report.
        keep_light: Whether each result is scaled to hold as much light above `offset` as its input.
    """

    restore: Callable[[np.ndarray], np.ndarray]
    tiling: Tiling
    offset: float
    settings: dict[str, Any]
    keep_light: bool = False


def classical(
    method: str, found: Survey, psf: PreparedPSF, tiling: Tiling, given: dict[str, Any]
) -> Restorer:
    """A solver with the `given` arguments, and with the others chosen on the survey's sample."""
    solver, kernel = SOLVERS[method], psf.psf.to(found.sample.device)
    zero = found.offset if solver is wiener else found.noise.zero(found.offset)
    if solver is wiener:
        given = {"boundary": "open"} | given
    else:
        kernel, pilot = kernel.clamp(min=0), found.tuning.settings
        given = {"boundary": pilot["boundary"], "background": found.offset - zero} | given
    if solver is total_variation:
        # Without a lens every pixel is bright, and its error is mostly that of the model.
        given = {"likelihood": "poisson" if found.noise.shot and psf.has_centre else "gaussian"} | given
    if solver is richardson_lucy and given.get("accelerate", True):
        settings = found.tuning.settings | given
    else:
        settings = tune_deconvolution(solver, found.sample - zero, kernel, **given).settings

    def restore(piece: np.ndarray) -> np.ndarray:
        estimate = solver(as_tensor(piece, zero, kernel.device), kernel, **settings)
        return estimate.cpu().numpy().astype(np.result_type(piece.dtype, np.float32)) + found.offset

    return Restorer(restore, tiling, found.offset, {"method": method} | settings)


def by_network(model: Model, tiling: Tiling, scale: float, offset: float) -> Restorer:
    """A trained network, which sees `(counts - offset) / scale`."""
    task, device = model.task, next(model.parameters()).device
    channels = (model.config.get("data") or {}).get("channels", 1)

    def restore(piece: np.ndarray) -> np.ndarray:
        """A colour network sees a gray plane in all its channels."""
        values = torch.from_numpy((piece.astype(np.float64) - offset) / scale).to(device, torch.float32)
        if task.takes == "image":
            measurement = values.expand(1, channels, -1, -1)
        else:
            measurement = values[None, None] if task.takes == "volume" else values[None]
        try:
            estimate = task.apply(model, measurement)
        except RuntimeError as error:
            raise UserError(f"the network fails on a tile of {piece.shape[-2:]} pixels: {error}") from error
        estimate = (check_estimate(estimate, measurement) if task.tiled else estimate)[0]
        if not estimate.isfinite().all():
            raise UserError("the network gave NaN or infinite values. Check scale and offset.")
        if task.takes == "volume":
            estimate = estimate[0]
        elif task.takes == "image" and len(piece) < channels:
            estimate = estimate.mean(0, keepdim=True)
        result = estimate.cpu().double().numpy()
        return result * scale + offset if task.gives == "image" else result

    def repeatably(piece: np.ndarray) -> np.ndarray:
        with seeded(model.config["seed"], "reconstruct"):
            return restore(piece)

    return Restorer(repeatably, tiling, offset, {"method": "network", "scale": scale})


def with_closed_edge(restorer: Restorer, found: Survey, psf: PreparedPSF) -> Restorer:
    """Go on from an open result by Richardson-Lucy, which moves the light from beyond the frame into it."""

    def restore(piece: np.ndarray) -> np.ndarray:
        first = restorer.restore(piece)
        counts = torch.from_numpy(piece.astype(first.dtype, order="C"))
        return found.solve(counts, psf, torch.from_numpy(first)).numpy()

    return restorer._replace(restore=restore, settings=restorer.settings | found.tuning.settings)


def level_of(model: Model, channel: np.ndarray, offset: float, full_scale: float) -> float:
    """How far above `offset` lies the value that training showed as 1, or 0 for a blank channel."""
    peak = channel.max()
    if peak <= offset:
        if channel.min() < peak:
            raise UserError(f"no pixel is above offset={offset:g}. Give the value of a dark pixel as offset.")
        return 0.0
    some = channel.flat[:: channel.size // 2**18 | 1]  # A large channel is known well by a part and its peak.
    some[some.argmax()] = peak
    level = model.task.level(torch.from_numpy(some.astype(np.float64) - offset))
    return level if (model.config.get("data") or {}).get("normalize", True) else max(level, full_scale)


def bands(
    channels: Sequence[np.ndarray], restorers: Sequence[Restorer], tick: Callable[[], Any] = lambda: None
) -> Iterator[np.ndarray]:
    """The results in pieces `(planes, rows, W)`, in the order in which `join` takes them."""
    for channel, restorer in zip(channels, restorers, strict=True):

        def restore(piece: np.ndarray, restorer: Restorer = restorer) -> np.ndarray:
            with torch.no_grad():
                result = restorer.restore(piece)
            tick()
            return result

        for index in np.ndindex(channel.shape[:-3]):
            yield from restorer.tiling.apply(restore, channel[index])


def join(pieces: Iterable[np.ndarray], channels: Sequence[np.ndarray]) -> None:
    """Fill the channels of a result with what `bands` gave."""
    pieces = iter(pieces)
    for channel in channels:
        for index in np.ndindex(channel.shape[:-3]):
            row = 0
            while row < channel.shape[-2]:
                band = next(pieces)
                channel[index][:, row : row + band.shape[1]] = band
                row += band.shape[1]


def total_light(channel: np.ndarray, offset: float) -> np.ndarray:
    """The counts above `offset` in each image or volume."""
    return channel.sum((-3, -2, -1), np.float64, keepdims=True) - offset * np.prod(channel.shape[-3:])


def match_light(result: np.ndarray, wanted: np.ndarray, offset: float) -> None:
    """Scale each image or volume of `result` to the `total_light` that is wanted, unless it is blank."""
    found = total_light(result, offset)
    factor = np.divide(wanted, found, out=np.ones_like(found), where=(wanted > 0) & (found > wanted / 3))
    result -= offset
    result *= factor.astype(result.dtype)
    result += offset
