"""Scores on held-out images. Every method sees the same measurements, and is tuned on validation alone."""

import math
import warnings
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from ..figures.comparison import Example, title
from ..model import Batch, Model, Recording, check_estimate
from ..seeds import derive_generator
from ..tasks.task import Baseline, Task

# From a measurement, and the optics that it went through, to an estimate.
Method = Callable[[Tensor, Any], Tensor]
TILES_AT_ONCE = 8
FIGURE_ROWS = 4
# A climb along a ladder of settings ends once this many in a row have scored worse than its best.
PATIENCE = 2


def measure(
    model: Model, images: Mapping[str, Batch], split: str, task: Task | None = None
) -> dict[str, Recording]:
    """Measure the tiles of each image, with optics and noise that depend only on the seed and the image."""
    device = next(model.parameters()).device
    measured = {}
    for name, tiles in images.items():
        known = tiles if isinstance(tiles, Mapping) else {"clean": tiles}
        batch = {
            key: value.to(device) if isinstance(value, Tensor) else value for key, value in known.items()
        }
        generator = derive_generator(model.config["seed"], split, name, device=device)
        (measured[name],) = model.record(batch, generator=generator, task=task, alike=True)
    return measured


def mean_scores(model: Model, method: Method, images: dict[str, Recording]) -> dict[str, float]:
    """Each score of `method`, averaged over the images."""
    task = model.task
    scores = [task.score(task.observed(_estimate(method, x), x.optics), x.truth) for x in images.values()]
    return {name: fmean(score[name] for score in scores) for name in scores[0]}


@torch.no_grad()
def validate(model: Model, images: Mapping[str, Batch]) -> dict[str, float]:
    """The network's scores on the validation images. Training carries on as if this had not happened."""
    modes = {module: module.training for module in model.modules()}
    try:
        return mean_scores(model, model.eval(), measure(model, images, "validation"))
    finally:
        for module, mode in modes.items():
            module.training = mode


def tune(
    task: Task, name: str, baseline: Callable[[Any], Baseline], images: list[Recording]
) -> dict[str, Any]:
    """The settings with which `baseline(optics)` scores best on `images`."""
    ladders = baseline(images[0].optics).ladders
    if sum(map(len, ladders)) == 1:
        return ladders[0][0]
    images = [
        image._replace(measurement=baseline(image.optics).prepare(image.measurement)) for image in images
    ]

    def merit(settings: dict[str, Any]) -> float:
        def method(prepared: Tensor, optics: Any) -> Tensor:
            return task.observed(baseline(optics).solve(prepared, **settings), optics)

        return fmean(task.merit(_estimate(method, image), image.truth) for image in images)

    peaks = []
    for ladder in ladders:
        best, peak = -math.inf, (middle := (len(ladder) - 1) // 2)
        for rungs in (range(middle, -1, -1), range(middle + 1, len(ladder))):
            for rung in rungs if peak >= middle - 1 else ():
                if (score := merit(ladder[rung])) > best:
                    best, peak = score, rung
                elif score < best and abs(rung - peak) >= PATIENCE:
                    break
        peaks.append((best, ladder[peak], len(ladder) > 1 and peak in (0, len(ladder) - 1)))
    _, settings, at_end = max(peaks, key=lambda peak: peak[0])
    if at_end:
        warnings.warn(f"{title(name)} did best at an end of the range tried: {settings}.", stacklevel=2)
    return settings


@torch.no_grad()
def evaluate(
    model: Model, validation: Mapping[str, Batch], test: Mapping[str, Batch], figure: Path
) -> dict[str, Any]:
    """Tune the baselines, score every method on the test images, draw the figure and return the metrics."""
    task, baselines = model.eval().task, cache(model.task.baselines)
    tuning, testing = list(measure(model, validation, "validation").values()), measure(model, test, "test")
    optics = next(iter(testing.values())).optics

    def baseline(name: str, optics: Any) -> Baseline:
        return baselines(optics)[name]

    def classical(name: str, measurement: Tensor, optics: Any) -> Tensor:
        return baseline(name, optics)(measurement, **tuned[name])

    def hybrid(name: str, measurement: Tensor, optics: Any) -> Tensor:
        return task.hybrids(optics, partial(model, optics=optics))[name](measurement)

    tuned = {name: tune(task, name, partial(baseline, name), tuning) for name in baselines(optics)}
    methods: dict[str, Method] = {name: partial(classical, name) for name in tuned}
    methods |= {"network": model, **{name: partial(hybrid, name) for name in task.hybrids(optics, model)}}

    variants = {
        label: _examples(variant, methods, measure(model, test, "test", variant))
        for label, variant in task.variants().items()
    }
    examples = [
        example._replace(variants=[others[index] for others in variants.values()])
        for index, example in enumerate(_examples(task, methods, testing))
    ]
    task.draw(figure, examples[:FIGURE_ROWS], optics)
    means: dict[str, Any] = _means(examples)
    if "psnr" in means and tuned:
        best = max(tuned, key=means["psnr"].get)
        means["gain"] = {"over": best, "psnr": means["psnr"]["network"] - means["psnr"][best]}
    if variants:
        means["variants"] = {label: _means(others) for label, others in variants.items()}
    return means | {
        "tuned": {name: settings for name, settings in tuned.items() if settings},
        "learned": model.learned(),
        "images": {example.name: example.scores for example in examples},
    }


def table(metrics: dict[str, Any]) -> str:
    """The test scores in `metrics`, a method to a line."""
    methods = next(iter(metrics["images"].values()))
    scores = list(methods["network"])
    headings = "".join(f"{'PSNR (dB)' if score == 'psnr' else score.upper():>11}" for score in scores)
    lines = [f"{'Test scores':<18}{headings}   tuned on validation"]
    for method in methods:
        values = "".join(f"{metrics[score][method]:>#11.4g}" for score in scores)
        settings = ", ".join(
            f"{key}={value:.3g}" if isinstance(value, float) else f"{key}={value}"
            for key, value in metrics["tuned"].get(method, {}).items()
        )
        lines.append(f"{title(method):<18}{values}   {settings}".rstrip())
    if gain := metrics.get("gain"):
        lines.append(f"Gain over the best baseline ({title(gain['over'])}): {gain['psnr']:+.2f} dB")
    for name, value in metrics["learned"].items():
        lines.append(f"Learned {name}: {f'{value:.4g}' if isinstance(value, float) else 'see metrics.json'}")
    return "\n".join(lines)


def _examples(task: Task, methods: dict[str, Method], images: dict[str, Recording]) -> list[Example]:
    examples = []
    for name, image in images.items():
        estimates = {label: _estimate(method, image) for label, method in methods.items()}
        scores = {
            label: task.score(task.observed(estimate, image.optics), image.truth)
            for label, estimate in estimates.items()
        }
        middle = len(image.truth) // 2
        panels = {label: tiles[middle] for label, tiles in {"truth": image.truth, **estimates}.items()}
        examples.append(Example(name, panels, scores, image.measurement[middle]))
    return examples


def _means(examples: list[Example]) -> dict[str, dict[str, float]]:
    methods = examples[0].scores
    return {
        score: {label: fmean(example.scores[label][score] for example in examples) for label in methods}
        for score in methods["network"]
    }


def _estimate(method: Method, image: Recording) -> Tensor:
    pieces = zip(image.measurement.split(TILES_AT_ONCE), image.truth.split(TILES_AT_ONCE), strict=True)
    return torch.cat(
        [check_estimate(method(measurement, image.optics), truth) for measurement, truth in pieces]
    )
