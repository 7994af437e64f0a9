"""One file from reading to writing: its result, and the check of it."""

import itertools
import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np
import torch
from tqdm import tqdm

from torchoptics import functional as F
from torchoptics.io import Image, read_image, write_image

from ..errors import UserError
from ..figures.restored import draw_check
from ..model import Model
from ..runs.folder import write_json, write_text
from .channels import ChannelLayout
from .misfit import Check, check_restoration, compare
from .plans import Plan, Planner, for_each_channel
from .psf_files import with_sizes
from .restorers import Restorer, bands, join, match_light, total_light
from .survey import as_tensor, find_noise
from .targets import check_paths

# A figure with more channels than this would be unreadable. The report has them all.
MOST_DRAWN = 6


def convert(planner: Planner, source: Path, target: Path) -> None:
    """Restore the file `source` as `target`, and check the result."""
    config, model = planner.config, planner.models[0] if planner.models else None
    image = read_image(source, **{key: config[key] for key in ("index", "fill", "max_pixels")})
    image = with_sizes(image, config["pixel_size"], config["z_step"])
    try:
        layout, plans = planner.plan(image, source)
        restorers, before = [plan.restorer for plan in plans], _windows(image, layout, plans)
        target.parent.mkdir(parents=True, exist_ok=True)
        if model is not None and not model.task.tiled:
            image = applied_whole(model, image, layout, restorers)
        else:
            # The result waits on disk until the image has been let go, so that memory never holds both.
            with TemporaryFile(dir=target.parent) as spool:
                lights = _spool(layout.split(image.data, image.axes), restorers, spool, config["progress"])
                outline = np.broadcast_to(np.zeros((), image.data.dtype), image.data.shape)
                image = replace(image, data=outline, alpha=None)
                image = replace(image, data=empty_result(outline))
                _unspool(layout.split(image.data, image.axes), restorers, spool, lights)
    except ValueError as error:
        raise UserError(f"{source}: {error}") from error
    except OSError as error:
        raise OSError(f"cannot write {target}: {error}. Check free space and permissions.") from error
    if model is not None and model.task.gives == "zernike":
        _write_coefficients(target, image.data)
        return
    write_image(target, image.data, like=image)
    if config["check"]:
        if model is not None and model.task.takes == "frames":
            layout = layout._replace(together=None)
        after = _windows(image, layout, plans)
        stretch = image.z_step / image.pixel_size[1] if image.z_step and image.pixel_size else 1.0
        del image
        _check(planner.models, plans, zip(before, after, strict=True), stretch, source, target)


def _windows(image: Image, layout: ChannelLayout, plans: Sequence[Plan]) -> list[np.ndarray]:
    """A copy of the part of each channel that is checked. Of fused frames there is only one."""
    parts = []
    for channel, plan in zip(layout.split(image.data, image.axes), plans, strict=True):
        *series, plane, rows, columns = plan.window
        plane = plane if isinstance(plane, slice) else min(plane, channel.shape[-3] - 1)
        parts.append(channel[(*series, plane, rows, columns)].copy())
    return parts


def _spool(
    channels: list[np.ndarray], restorers: list[Restorer], file: IO[bytes], progress: bool
) -> list[np.ndarray]:
    """Write the result's bands one after another, and return the light of each channel."""
    pairs = list(zip(channels, restorers, strict=True))
    tiles = sum(math.prod(channel.shape[:-3]) * way.tiling.count(channel.shape) for channel, way in pairs)
    with tqdm(desc="Restoring", total=tiles, unit="tile", disable=not progress or tiles == 1) as bar:
        for band in bands(channels, restorers, bar.update):
            np.save(file, band)
    return [total_light(channel, way.offset) for channel, way in pairs]


def _unspool(
    channels: list[np.ndarray], restorers: list[Restorer], file: IO[bytes], lights: list[np.ndarray]
) -> None:
    file.seek(0)
    join((np.load(file) for _ in itertools.count()), channels)
    for channel, restorer, light in zip(channels, restorers, lights, strict=True):
        if restorer.keep_light:
            match_light(channel, light, restorer.offset)


def empty_result(like: np.ndarray) -> np.ndarray:
    """Room for the result of an array: float32, or float64 if the array needs it."""
    return np.empty(like.shape, np.result_type(like.dtype, np.float32))


@torch.no_grad()
def applied_whole(model: Model, image: Image, layout: ChannelLayout, restorers: Sequence[Restorer]) -> Image:
    """The answer of a network that takes no tiles. Frames are fused, and pixels may become finer."""
    channels, shape, axes = layout.split(image.data, image.axes), list(image.data.shape), image.axes
    answers = [
        r.restore(c[index])
        for c, r in zip(channels, restorers, strict=True)
        for index in np.ndindex(c.shape[:-3])
    ]
    if model.task.gives == "zernike":
        return Image(np.stack(answers), "YX", 1.0)
    if model.task.takes == "frames":
        shape, axes, layout = shape[:-3] + shape[-2:], axes[:-3] + "YX", layout._replace(together=None)
        image = Image(
            image.data,
            image.axes,
            1.0,
            pixel_size=image.pixel_size,
            angular_pixel_size=image.angular_pixel_size,
            header=image.header,
        )
    result = np.empty((*shape[:-2], *answers[0].shape[-2:]), np.result_type(image.data.dtype, np.float32))
    join(answers, layout.split(result, axes))
    if (finer := result.shape[-1] / shape[-1]) != 1:
        sizes = (
            size and (size[0] / finer, size[1] / finer)
            for size in (image.pixel_size, image.angular_pixel_size)
        )
        image = replace(image, pixel_size=next(sizes), angular_pixel_size=next(sizes), header=None)
    return replace(image, data=result, axes=axes, alpha=None)


def _write_coefficients(target: Path, rows: np.ndarray) -> None:
    lines = [",".join(f"noll_{index}" for index in range(2, rows.shape[1] + 2))]
    write_text(
        target, "\n".join([*lines, *(",".join(f"{value:.6g}" for value in row) for row in rows)]) + "\n"
    )


@torch.no_grad()
def _check(
    models: Sequence[Model | None],
    plans: list[Plan],
    windows: Iterable[tuple[np.ndarray, np.ndarray]],
    stretch: float,
    source: Path,
    target: Path,
) -> None:
    rows, reports = [], []
    models = for_each_channel(models or [None], len(plans), "checkpoint")
    for index, (model, plan, (before, after)) in enumerate(zip(models, plans, windows, strict=True)):
        name = f"{source.name}, channel {index}" if len(plans) > 1 else source.name
        report: dict[str, Any] = plan.restorer.settings | {"offset": plan.restorer.offset}
        check = None
        if plan.survey and plan.psf:
            check, noise = (
                check_restoration(as_tensor(after), plan.survey, plan.psf.prepared),
                plan.survey.noise,
            )
            report |= {"gain": noise.gain if noise.shot else None, "psf": plan.psf.prepared.steps}
            name += "" if noise.raw else " (not raw counts, so the noise is uncertain)"
        elif model is not None and model.task.gives == "phase" and after.shape == before.shape:
            check = _check_phase(model, before, after, plan.restorer.offset)
        if check:
            report |= {"misfit": check.misfit, "warning": check.complaint}
            name += f": misfit {check.misfit:.2f} times the noise"
            tqdm.write(name)
            if check.complaint:
                warnings.warn(f"{source}: {check.complaint}", stacklevel=1)
        reports.append(report)
        rows.append((name, before, after, check.residual.cpu().numpy() if check else None, plan.psf))
    figure, summary = check_paths(target)
    draw_check(figure, rows[:MOST_DRAWN], stretch)
    write_json(summary, {"input": str(source), "channels": reports})


def _check_phase(model: Model, counts: np.ndarray, phase: np.ndarray, offset: float) -> Check:
    """Compare the data with the image of a transparent specimen of this phase."""
    data, field = as_tensor(counts), torch.exp(1j * as_tensor(phase, device=next(model.parameters()).device))
    light = model.optics_for(field[None, None])(field[None, None])[0, 0].cpu()
    light = F.abs2(light) if light.is_complex() else light
    return compare(data, offset + light * (data - offset).mean() / light.mean(), find_noise(data))
