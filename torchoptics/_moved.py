"""The one table of moved names, so that old imports, configs and pickled layers still find their code.

A key is a module that is gone, or a name that has left its module. A value is where it lives now. A module
that still exists finds the names that have left it by a `__getattr__` that calls `look_up`.
"""

import importlib
import sys
from collections.abc import Sequence
from functools import partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    # The core.
    "torchoptics.core.filter": "torchoptics.functional.filter",
    "torchoptics.core.limits": "torchoptics.limits",
    "torchoptics.core.numeric": "torchoptics.functional.numeric",
    "torchoptics.core.zoom": "torchoptics.functional.zoom",
    # Focus, turbulence, roughness and spikes.
    "torchoptics.focus.masks": "torchoptics.focus.shaping",
    "torchoptics.focus.psf": "torchoptics.focus.focus_psf",
    "torchoptics.focus.psf.check_in_sample": "torchoptics.focus.objective.check_in_sample",
    "torchoptics.focus.routes": "torchoptics.focus.debye",
    "torchoptics.focus.sampling": "torchoptics.focus.spread",
    "torchoptics.focus.system": "torchoptics.focus.objective",
    "torchoptics.roughness.sampling": "torchoptics.roughness.resolution",
    "torchoptics.spikes.image": "torchoptics.spikes.spider_spikes",
    "torchoptics.turbulence.random_media": "torchoptics.turbulence.turbulent_path",
    "torchoptics.turbulence.random_media.RandomVolume": "torchoptics.turbulence.random_volume.RandomVolume",
    # Instruments.
    "torchoptics.instruments.abbe": "torchoptics.instruments.formation.abbe",
    "torchoptics.instruments.planes": "torchoptics.instruments.formation.relay",
    "torchoptics.instruments.seeing": "torchoptics.instruments.outdoors",
    "torchoptics.instruments.sources": "torchoptics.instruments.source_maps",
    "torchoptics.plot.planes": "torchoptics.plot.tensors",
    # Solvers.
    "torchoptics.inverse.holography": "torchoptics.inverse.inline",
    "torchoptics.inverse.operators": "torchoptics.inverse.linear",
    "torchoptics.inverse.planes": "torchoptics.inverse",
    "torchoptics.inverse.pupil": "torchoptics.inverse.pupil_retrieval",
    # Files.
    # Training.
    "torchoptics_train.aberrations": "torchoptics_train.tasks",
    "torchoptics_train.aberrations.Regressor": "torchoptics_train.networks.Regressor",
    "torchoptics_train.aberrations.Wavefronts": "torchoptics_train.data.Wavefronts",
    "torchoptics_train.checkpoint": "torchoptics_train.runs.checkpoint",
    "torchoptics_train.depth_of_field": "torchoptics_train.tasks",
    "torchoptics_train.depth_of_field.DepthUNet": "torchoptics_train.networks.DepthUNet",
    "torchoptics_train.holography": "torchoptics_train.tasks",
    "torchoptics_train.holography.UnrolledHolography": "torchoptics_train.networks.UnrolledHolography",
    "torchoptics_train.holography._Denoiser": "torchoptics_train.networks.unrolled_holography._Denoiser",
    "torchoptics_train.holography._field": "torchoptics_train.tasks.holography.sensor_field",
    "torchoptics_train.networks.Correction": "torchoptics_train.networks.unet.Correction",
    "torchoptics_train.networks._Level": "torchoptics_train.networks.blocks.Level",
    "torchoptics_train.networks._Residual": "torchoptics_train.networks.blocks.Residual",
    "torchoptics_train.pairs": "torchoptics_train.data",
    "torchoptics_train.pairs.Pairs": "torchoptics_train.tasks.Pairs",
    "torchoptics_train.reconstruct": "torchoptics_train.commands.reconstruct",
    "torchoptics_train.scenes": "torchoptics_train.data",
    "torchoptics_train.seeing": "torchoptics_train.tasks",
    "torchoptics_train.seeing.BurstUNet": "torchoptics_train.networks.BurstUNet",
    "torchoptics_train.simulations.Result": "torchoptics_train.simulations.Simulated",
    "torchoptics_train.sources": "torchoptics_train.data",
    "torchoptics_train.store": "torchoptics_train.data",
    "torchoptics_train.store.FORMAT_VERSION": "torchoptics_train.data.store.FORMAT_VERSION",
    "torchoptics_train.stream": "torchoptics_train.data",
    "torchoptics_train.tasks.base": "torchoptics_train.tasks.task",
}


def current_name(dotted: str) -> str:
    """Where the class or function of this dotted name lives now."""
    module, _, name = dotted.rpartition(".")
    return MOVED.get(dotted, f"{MOVED.get(module, module)}.{name}" if module else dotted)


def look_up(module: str, name: str) -> Any:
    """What was once `name` in `module`."""
    home, _, new = current_name(f"{module}.{name}").rpartition(".")
    if (home, new) == (module, name) or (name.startswith("__") and name != "__all__"):
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return getattr(importlib.import_module(home), new)


class OldModules(MetaPathFinder, Loader):
    """Imports a module that is gone as one that looks up each name in its new place."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(look_up, module.__name__)


sys.meta_path.append(OldModules())
