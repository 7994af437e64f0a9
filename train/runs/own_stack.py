"""Training a network for one stack that has no truth: for its PSF, its noise and its kind of specimen.

Made-up specimens are imaged through the PSF at the stack's brightness, and those that look most like the
stack are trained on. The stack's own noise is then split, to choose the settings that best predict it.
"""

import math
import sys
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional
from tqdm import tqdm

from torchoptics import functional as F
from torchoptics.io import write_image

from ..config import Config, compose
from ..config.build import build
from ..data.crops import in_dimensions
from ..data.specimens import between, specimen, traits
from ..errors import UserError, whole_number
from ..model import Model
from ..networks.lucy_unet import Lucy, LucyUNet
from ..seeds import seeded
from ..tasks.self_supervised import EXTRA_NOISE, split_noise
from .checkpoint import write_checkpoint

STEPS = 4000
# By the number of dimensions: the shape of a specimen, of a crop of it, and how many crops make a batch.
SPECIMEN = {2: (96, 96), 3: (24, 48, 48)}
CROP = {2: (48, 48), 3: (16, 32, 32)}
BATCH = {2: 4, 3: 1}
STEPS_PER_SPECIMEN = {2: 12, 3: 50}
CANDIDATES_PER_SPECIMEN = 6
FLATTENINGS = (1.0, 1.4, 2.0, 2.8)
POLISHES = (0, 4, 12, 36)
ITERATIONS = (4, 6, 8, 12, 16, 24, 32, 48, 64)


class _SimulatedPairs(NamedTuple):
    measurement: Tensor
    truth: Tensor
    flattening: float


def train_for_stack(
    stack: Tensor,
    psf: Tensor,
    *,
    read_noise: float,
    output_dir: str | Path,
    seed: int = 0,
    device: str | torch.device = "auto",
    progress: bool = True,
    overrides: Sequence[str] = (),
) -> Model:
    """Train a `LucyUNet`, write `checkpoint.pt` and its `psf.npy` in `output_dir`, and return the model.

    Args:
        stack: Images (N, H, W) or volumes (N, D, H, W) of one channel, in photo-electrons.
        psf: (h, w) or (d, h, w), with unit sum and its centre at `n // 2`.
        read_noise: RMS electrons.
        overrides: Keys of `torchoptics train`, such as `trainer.max_steps=500`.
    """
    if stack.ndim != psf.ndim + 1 or psf.ndim not in (2, 3) or min(stack.shape[-2:]) < 8:
        raise UserError(
            f"a network cannot be trained for a stack of shape {tuple(stack.shape)} with a PSF of shape "
            f"{tuple(psf.shape)}. It needs at least 8 × 8 pixels; try method=richardson_lucy."
        )
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    folder, dims, psf = Path(output_dir), psf.ndim, psf.float().cpu()
    image = max(stack.float().cpu(), key=lambda image: float(image.sum()))
    config = _config(folder, dims, read_noise, seed, overrides)
    steps = whole_number("trainer.max_steps", config["trainer"]["max_steps"])
    bar = partial(tqdm, disable=not progress, mininterval=0.2 if sys.stderr.isatty() else 10)
    count, floor = math.ceil(steps / STEPS_PER_SPECIMEN[dims]), config["network"]["floor"]
    with seeded(seed, "own stack"):
        shape = _specimen_shape(image, psf)
        folder.mkdir(parents=True, exist_ok=True)
        write_image(folder / "psf.npy", psf.numpy())
        given = config["network"].pop("iterations")
        model = Model(config, shape[-2:]).to(device)
        network: Any = model.network
        near = _middle(psf, [n + 1 for n in shape])
        draws = bar(range(count * CANDIDATES_PER_SPECIMEN), "Drawing specimens")
        simulated = _most_like(image, _simulations(image, near, shape, read_noise, draws), count)
        near = near.to(device)
        iterations = whole_number(
            "network.iterations", given or _best_iterations(simulated[:8], near, floor), 8
        )
        config["network"]["iterations"] = network.iterations = iterations
        examples = [_example(x, near, floor, iterations) for x in bar(simulated, "Deconvolving them")]
        _fit(network, examples, config, bar(range(steps), "Training", unit="step"))
        chosen = _choose(network.eval(), image.to(device), psf.to(device), read_noise)
    config["network"] |= chosen
    network.flattening, network.polish = chosen["flattening"], chosen["polish"]
    write_checkpoint(folder / "checkpoint.pt", model, step=steps, optimizer=None, split={})
    return model.eval()


def _config(folder: Path, dims: int, read_noise: float, seed: int, overrides: Sequence[str]) -> Config:
    own = {
        "optics": "measured",
        "optics.psf": "psf.npy",
        "optics.background": False,
        "optics.centre": False,
        "noise": "none",
        "network": "lucy_unet",
        "network.width": 32 if dims == 2 else 16,
        "network.iterations": "null",
        "network.floor": f"{1 + read_noise**2:f}",
        "task._target_": "torchoptics_train.tasks.Electrons",
        "trainer.max_steps": STEPS,
        "seed": seed,
    }
    config = compose("train", [*(f"{key}={value}" for key, value in own.items()), *overrides])
    config["optics"] |= {"psf": str(folder / "psf.npy"), "dims": dims}
    return in_dimensions(config | {"data": None}, dims)


def _specimen_shape(image: Tensor, psf: Tensor) -> Any:
    """A thin stack gets thin specimens, and a wide PSF wide ones."""
    if psf.ndim == 3:
        return (max(2, min(SPECIMEN[3][0], len(image))), *SPECIMEN[3][1:])
    near = _middle(psf, SPECIMEN[2]).sum() / psf.sum()
    return SPECIMEN[2] if near > 0.8 else tuple(2 * side for side in SPECIMEN[2])


def _middle(psf: Tensor, shape: Sequence[int]) -> Tensor:
    for axis, (old, new) in enumerate(zip(psf.shape, shape, strict=True)):
        psf = psf.narrow(axis, old // 2 - min(old, new) // 2, min(old, new))
    return psf


def _simulations(
    image: Tensor, psf: Tensor, shape: Sequence[int], read_noise: float, draws: Iterable[int]
) -> Iterable[_SimulatedPairs]:
    """Specimens about as bright as `image`. Half of them go on beyond the frame."""
    peak = max(float(F.convolve(image, torch.ones([3] * psf.ndim), psf.ndim).max()) / 3**psf.ndim, 1.0)
    for draw in draws:
        margins = [size // 4 * (draw % 2) for size in shape]
        window = tuple(slice(margin, margin + size) for size, margin in zip(shape, margins, strict=True))
        flattening = between(0.85, 3.0) if psf.ndim == 3 else 1.0
        truth = specimen([size + 2 * margin for size, margin in zip(shape, margins, strict=True)], flattening)
        light = F.convolve(truth, psf, psf.ndim)[window].clamp(min=0)
        # Faint parts of a stack matter too, and the series may bleach.
        scale = peak * between(0.4, 1.4) / light.max().clamp(min=1e-6)
        noisy = torch.poisson(light * scale) + read_noise * torch.randn(light.shape)
        yield _SimulatedPairs(noisy, truth[window] * scale, flattening)


def _most_like(image: Tensor, candidates: Iterable[_SimulatedPairs], count: int) -> list[_SimulatedPairs]:
    drawn = list(candidates)
    found = torch.stack([traits(candidate.measurement) for candidate in drawn])
    spread = found.nanquantile(0.8, 0) - found.nanquantile(0.2, 0)
    distances = ((found - traits(image)) / spread).square().sum(1).nan_to_num(math.inf)
    return [drawn[index] for index in distances.argsort()[:count]]


def _best_iterations(simulated: Sequence[_SimulatedPairs], psf: Tensor, floor: float) -> int:
    """Twice the number of steps after which Richardson-Lucy is typically nearest to the truth."""
    best = []
    for measurement, truth, _ in simulated:
        solver = Lucy(measurement.to(psf)[None, None], psf, floor)
        errors = [
            float((solver.window(x) - truth.to(psf)).norm()) for x in solver.steps(solver.start(), ITERATIONS)
        ]
        best.append(ITERATIONS[errors.index(min(errors))])
    return round(2 * median(best))


def _example(simulated: _SimulatedPairs, psf: Tensor, floor: float, iterations: int) -> tuple[Tensor, float]:
    """The network's inputs and then the truth, in units of the error that it is to correct."""
    features, _ = Lucy(simulated.measurement.to(psf)[None, None], psf, floor).features(iterations)
    both = torch.cat([features[0], simulated.truth.to(psf)[None]])
    return both / (both[0] - both[-1]).square().mean().sqrt().clamp(min=1e-6), simulated.flattening


@torch.enable_grad()
def _fit(network: LucyUNet, examples: list[tuple[Tensor, float]], config: Config, steps: Any) -> None:
    optimizer = build(config["optimizer"], "optimizer", network.parameters())
    rate, total, device = config["optimizer"]["lr"], config["trainer"]["max_steps"], examples[0][0].device
    dims, halved = (
        examples[0][0].ndim - 1,
        device.type == "cpu" and torch.cpu.get_capabilities().get("avx512_bf16"),
    )
    for step in steps:
        optimizer.param_groups[0]["lr"] = rate * min(
            (step + 1) / (0.05 * total), (total - step) / (0.95 * total)
        )
        picked = [examples[index] for index in torch.randint(len(examples), (BATCH[dims],))]
        batch = torch.stack([_crop(example) for example, _ in picked])
        with torch.autocast(device.type, torch.bfloat16, enabled=bool(halved)):
            estimate = network.correct(batch[:, :-1], torch.tensor([flattening for _, flattening in picked]))
        optimizer.zero_grad()
        # The logarithm keeps a few bright crops from outweighing the rest.
        (functional.mse_loss(estimate, batch[:, -1:]) + 0.5).log().backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, error_if_nonfinite=True)
        optimizer.step()


def _crop(example: Tensor) -> Tensor:
    """Richardson-Lucy has undone the PSF's asymmetry, so a crop may be flipped."""
    for axis, wanted in enumerate(CROP[example.ndim - 1], start=1):
        size = min(wanted, example.shape[axis])
        example = example.narrow(axis, int(torch.randint(example.shape[axis] - size + 1, ())), size)
    return example.flip([axis for axis in range(1, example.ndim) if torch.rand(()) < 0.5])


@torch.no_grad()
def _choose(network: LucyUNet, image: Tensor, psf: Tensor, read_noise: float) -> dict[str, Any]:
    """The settings with which one copy of the stack best predicts another whose noise is independent."""
    image = image[None, None]
    noise = torch.randn(image.shape).to(image) * (image + read_noise**2).clamp(min=0).sqrt()
    seen, hidden = split_noise(image, noise)
    solver = Lucy(seen, psf, network.floor)
    features, surroundings = solver.features(network.iterations)
    variance = (solver.image(surroundings) + network.floor) * (1 + EXTRA_NOISE**-2)

    def misfit(estimate: Tensor, polish: int) -> Tensor:
        return (solver.image(solver.merged(estimate, surroundings, polish)) - hidden).square() / variance

    estimates = {x: network.correct(features, x) for x in FLATTENINGS[: None if psf.ndim == 3 else 1]}
    totals = [float(misfit(estimate, 0).sum()) for estimate in estimates.values()]
    # A good estimate is smoother than the truth, so the one that predicts best is a step too thin.
    flattening = FLATTENINGS[max(totals.index(min(totals)) - 1, 0)]
    misfits = {polish: float(misfit(estimates[flattening], polish).mean()) for polish in POLISHES}
    # More steps always add noise, so they must predict clearly better.
    polish = next(n for n in POLISHES if misfits[n] <= 1.01 * min(misfits.values()))
    return {"flattening": flattening, "polish": polish}
