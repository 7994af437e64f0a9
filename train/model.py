"""The instrument, the detector and the network as one module, built from a config."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchoptics.extend import Learnable
from torchoptics.instruments import Blur

from .calling import call_layer
from .config import Config, distributions
from .config.build import build, build_optics
from .config.versions import with_edge
from .errors import UserError
from .seeds import seeded
from .tasks.response import boundary_of, psf_of
from .tasks.task import Task

__all__ = ["Model"]

# What a `data` section gives: a tensor, or that under "clean" with what is known of each sample's optics,
# which is the numbers that were "drawn" for it, by their dotted keys, or its "psf".
Batch = Tensor | Mapping[str, Any]


class Recording(NamedTuple):
    """Samples that went through the same optics."""

    measurement: Tensor
    truth: Tensor
    optics: Any = None


class Model(nn.Module):
    """`measure` renders clean images as the instrument sees them; calling the model reconstructs.

    Both take (B, C, H, W), or volumes (B, C, D, H, W), of any size. `optics` is on a grid of `shape`, the
    only one on which it trains. Values that the config draws for each sample are at their medians in it.

    >>> from torchoptics_train.config import compose
    >>> model = Model(compose("train"), (32, 32))
    >>> measurement, truth = model.measure(torch.rand(1, 1, 32, 32))
    >>> model(measurement).shape
    torch.Size([1, 1, 32, 32])
    """

    def __init__(self, config: Config, shape: tuple[int, int]) -> None:
        super().__init__()
        self.config, self.shape = config, shape
        self._drawn = {
            key: found
            for part in ("optics", "noise")
            for key, found in distributions.find(config[part], part)
        }
        with seeded(config["seed"], "weights"):
            self.task = build(config["task"], "task")
            self.optics = self._build("optics", shape, {})
            self.noise = None if config["noise"] is None else self._build("noise", shape, {})
            self.network = build(config["network"], "network")
        if not isinstance(self.network, nn.Module):
            raise UserError(f"network._target_ must give an nn.Module, got {type(self.network).__name__}.")
        self._network_takes_optics = "optics" in inspect.signature(self.network.forward).parameters
        self._resized: dict[tuple[int, int], nn.Module] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_drawn" not in state:  # Release 0.1 pickled it.
            config = state["config"]
            state = state | {"_drawn": {}, "config": config | {"optics": with_edge(config["optics"])}}
        super().__setstate__(state)

    def optics_for(self, image: Tensor) -> nn.Module:
        """The instrument as trained so far, on the grid of `image`."""
        shape = (image.shape[-2], image.shape[-1])
        if shape == self.shape or isinstance(self.config["optics"], nn.Module):
            return self.optics
        if shape not in self._resized:
            with torch.inference_mode(False), seeded(self.config["seed"], "weights"):
                self._resized = {shape: self._build("optics", shape, {}).requires_grad_(False)}
        optics = self._resized[shape].to(image.device).train(self.training)
        optics.load_state_dict(self.optics.state_dict())
        return optics

    def measure(
        self, clean: Tensor, *, generator: torch.Generator | None = None, task: Any = None
    ) -> tuple[Tensor, Tensor]:
        """A noisy measurement of `clean`, and the truth that the network should recover from it.

        `task` renders it in place of the model's own.
        """
        groups = self.record(clean, generator=generator, task=task)
        return torch.cat([group.measurement for group in groups]), torch.cat([g.truth for g in groups])

    def record(
        self, batch: Batch, *, generator: torch.Generator | None = None, task: Any = None, alike: bool = False
    ) -> list[Recording]:
        """As `measure`, with the optics. Where the config draws values, each sample is a group of its own.

        With `alike`, the whole batch shares one draw.
        """
        known: Mapping[str, Any] = batch if isinstance(batch, Mapping) else {"clean": batch}
        apart = (self._drawn or "psf" in known) and not alike
        groups = []
        for index, clean in enumerate(known["clean"].split(1) if apart else [known["clean"]]):
            numbers = self._draw(generator) | (known["drawn"][index] if "drawn" in known else {})
            optics, noise = self._redrawn("optics", clean, numbers), self._redrawn("noise", clean, numbers)
            if "psf" in known:
                optics = Blur(known["psf"][index], clean.ndim - 2, getattr(optics, "boundary", "reflect"))
            image, truth = (task or self.task).render(clean, optics, generator)
            groups.append(
                Recording(image if noise is None else call_layer(noise, image, generator), truth, optics)
            )
        return groups

    def loss_on(self, batch: Batch, loss: Any, generator: torch.Generator | None = None) -> Tensor:
        """The loss of the network on a fresh measurement of a batch."""
        groups = self.record(batch, generator=generator)
        if hasattr(self.task, "loss_on"):
            values = [
                self.task.loss_on(lambda y, optics=group.optics: self(y, optics), *group, loss, generator)
                for group in groups
            ]
            value = sum(values) / len(values)
        else:
            truth = torch.cat([group.truth for group in groups])
            value = loss(check_estimate(self._estimate(groups), truth), truth)
        if not isinstance(value, Tensor) or value.numel() != 1:
            raise UserError("the loss must return a tensor with a single value.")
        return value

    def covers(self, key: str, value: float) -> bool:
        """Whether the setting at the dotted `key` is drawn over a range that holds `value`."""
        found = self._drawn.get(key)
        return (
            found is not None
            and not found.by_index
            and found.quantile(0.001) <= value <= found.quantile(0.999)
        )

    def learned(self) -> dict[str, Any]:
        """The present value, in SI units, of every `learnable`, by its dotted name."""
        return {name: part().tolist() for name, part in self.named_modules() if isinstance(part, Learnable)}

    def forward(self, measurement: Tensor, optics: Any = None) -> Tensor:
        """The network's estimate, for a measurement through the model's own optics or through `optics`."""
        if optics is None and (self._network_takes_optics or type(self.task).prepare is not Task.prepare):
            optics = self.optics_for(self.task.resampled(measurement))
        return self._run_network(self.task.prepare(measurement, optics), self.task.assumed(optics))

    def _run_network(self, prepared: Tensor, optics: Any) -> Tensor:
        return self.network(prepared, optics=optics) if self._network_takes_optics else self.network(prepared)

    def _estimate(self, groups: Sequence[Recording]) -> Tensor:
        """The estimates of all groups: in one batch, behind a `Blur` with each one's PSF, if that will do."""
        if len(groups) == 1:
            return self(groups[0].measurement, groups[0].optics)
        prepared = [self.task.prepare(group.measurement, group.optics) for group in groups]
        assumed = [self.task.assumed(group.optics) for group in groups]
        if not self._network_takes_optics:
            return self.network(torch.cat(prepared))
        if self.task.by_psf:
            dims, psfs = prepared[0].ndim - 2, list(map(psf_of, assumed, prepared))
            if len({psf.shape for psf in psfs}) == 1:
                each = torch.stack([psf.reshape(-1, *psf.shape[-dims:]) for psf in psfs])
                return self._run_network(
                    torch.cat(prepared), Blur(each, dims, boundary_of(assumed[0], prepared[0]))
                )
        return torch.cat(list(map(self._run_network, prepared, assumed)))

    def _draw(self, generator: torch.Generator | None) -> dict[str, float]:
        if not self._drawn:
            return {}
        shares = torch.rand(len(self._drawn), generator=generator, device=getattr(generator, "device", None))
        return {
            key: found.quantile(x)
            for (key, found), x in zip(self._drawn.items(), shares.tolist(), strict=True)
        }

    def _build(self, part: str, shape: tuple[int, int], numbers: Mapping[str, float]) -> Any:
        """The optics or the noise with the drawn `numbers`, and the median wherever one is missing."""
        medians = {key: found.quantile(0.5) for key, found in self._drawn.items()}
        node = distributions.fill(self.config[part], part, {**medians, **numbers})
        return build_optics(node, shape) if part == "optics" else build(node, part)

    def _redrawn(self, part: str, clean: Tensor, numbers: Mapping[str, float]) -> Any:
        """The optics or the noise of one sample. They share their trained parameters with the model's own."""
        has_grid = clean.ndim > 2  # Rows of numbers have none.
        if not any(key.startswith(part) and key in self._drawn for key in numbers):
            return self.optics_for(clean) if part == "optics" and has_grid else getattr(self, part)
        with seeded(self.config["seed"], "weights"):
            built = self._build(part, (clean.shape[-2], clean.shape[-1]) if has_grid else self.shape, numbers)
        built = built.to(clean.device).train(self.training)
        for name, parameter in getattr(self, part).named_parameters():
            owner, _, leaf = name.rpartition(".")
            setattr(built.get_submodule(owner), leaf, parameter)
        return built


def check_estimate(estimate: Any, truth: Tensor) -> Tensor:
    """`estimate`, if it has the shape of `truth`: a loss would broadcast many a wrong shape in silence."""
    if not isinstance(estimate, Tensor) or estimate.shape != truth.shape:
        got = f"shape {tuple(estimate.shape)}" if isinstance(estimate, Tensor) else type(estimate).__name__
        raise UserError(f"the network returned {got}; it must return a tensor of shape {tuple(truth.shape)}.")
    return estimate
