"""`optics=measured`: the instrument whose PSF is in a file."""

from typing import Any

import torch
from torch import Tensor, nn

from torchoptics import Grid
from torchoptics.instruments import Blur

from ..errors import UserError, flag
from ..figures.psf_steps import draw_preparation, views
from .psf_files import MissingPSFError, prepared_psfs, read_psf


class Measured(nn.Module):
    """`image = psf ∗ object`, for the PSF in a file or in a folder that `retrieve` wrote.

    The prepared PSF is part of the `state_dict`. The file is read when the PSF is first needed, and never
    once a state has been loaded, so a checkpoint opens without it.

    Args:
        grid: The pixels of the images, or None if they are the PSF's own.
        psf: The file or the folder. A file with channels gives each channel its own PSF.
        dims: 2 for images and 3 for volumes.
        plane: The plane of a focal stack that images get; by default the sharpest.
        background, centre, normalize: As for `torchoptics.inverse.prepare_psf`.
        resample: Whether to bring the PSF to the images' pixel size.
        pixel_size: That of the PSF's file, in metres, in place of what it states.
        z_step: The distance between the planes of the volumes, in metres, or None if it is the PSF's own.
        boundary: As for `Blur`.

    >>> import numpy as np, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/psf.npy", [[1.0, 2.0, 1.0]])
    ...     Measured(None, f"{folder}/psf.npy").psf()
    tensor([[0.2500, 0.5000, 0.2500]])
    """

    kernel: Tensor
    recorded: Tensor
    spacing: Tensor
    note: Tensor

    def __init__(
        self,
        grid: Grid | None,
        psf: str,
        *,
        dims: int = 2,
        plane: int | None = None,
        background: bool | float = True,
        centre: bool = True,
        normalize: bool = True,
        resample: bool = True,
        pixel_size: Any = None,
        z_step: float | None = None,
        boundary: Any = "reflect",
    ) -> None:
        super().__init__()
        self.dims, self.boundary, self.blur = dims, boundary, Blur([[[1.0]]], dims, boundary)
        self._path, self._pixel_size, self._z_step = psf, pixel_size, z_step
        self._spacing = None if grid is None else grid.spacing
        self._steps: dict[str, Any] = {"plane": plane, "background": background, "resample": resample}
        self._steps |= {"centre": flag("centre", centre), "normalize": flag("normalize", normalize)}
        self._steps["advice"] = "Give optics.pixel_size= in metres, store a stack's z step in its file"
        # `spacing` is (z, y, x), 0 where unknown. `recorded` and `note`, in UTF-8, are for the figure.
        for name in ("kernel", "recorded", "spacing"):
            self.register_buffer(name, torch.empty(0))
        self.register_buffer("note", torch.empty(0, dtype=torch.uint8))
        self.register_state_dict_pre_hook(_read_before_saving)
        self.register_load_state_dict_pre_hook(_make_room)

    def forward(self, image: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """The image of an intensity `(..., H, W)` or `(..., D, H, W)`. Nothing in it is random."""
        return self.blur(image, psf=self.psf())

    def adjoint(self, image: Tensor) -> Tensor:
        """Apply the adjoint of `forward`."""
        return self.blur.adjoint(image, psf=self.psf())

    def psf(self) -> Tensor:
        """The prepared PSF, with a leading dimension if each channel has its own."""
        if not self.kernel.numel():
            with torch.inference_mode(False):
                self._read()
        return self.kernel

    @property
    def grid(self) -> Grid | None:
        """The pixels of the PSF, if their size is known."""
        shape = self.psf().shape[-2:]
        _, y, x = self._sizes()
        return Grid((shape[0], shape[1]), (y, x)) if y else None

    @property
    def z_step(self) -> float | None:
        """The distance between the planes of a 3-D PSF, in metres, if it is known."""
        return (self._sizes()[0] or None) if self.dims == 3 else None

    def _sizes(self) -> list[float]:
        self.psf()
        return [float(f"{size:.6g}") for size in self.spacing.tolist()]

    def draw(self, figure: Any) -> None:
        """Fill a Matplotlib figure or subfigure with the PSF as recorded and as prepared."""
        psf = self.psf().reshape(-1, *self.psf().shape[-self.dims :])[0]
        steps = bytes(self.note.tolist()).decode(errors="replace").split("\n")
        draw_preparation(figure, self.recorded.cpu().numpy(), views(psf.cpu().numpy()), steps)

    def _read(self) -> None:
        try:
            image = read_psf(self._path, self._pixel_size)
            found = prepared_psfs(image, self.dims, self._spacing, self._z_step, **self._steps)
        except ValueError as error:
            raise UserError(f"optics.psf={self._path}: {error}") from error
        kernels = [psf.prepared.psf for psf in found]
        size = [max(lengths) for lengths in zip(*(kernel.shape for kernel in kernels), strict=True)]
        for index, kernel in enumerate(kernels):
            margins = [
                (n // 2 - m // 2, n - m - n // 2 + m // 2) for n, m in zip(size, kernel.shape, strict=True)
            ]
            kernels[index] = nn.functional.pad(kernel, sum(reversed(margins), ()))
        values = {
            "kernel": torch.stack(kernels).squeeze(0),
            "recorded": torch.tensor(views(found[0].recording)),
            "spacing": torch.tensor([found[0].z_step or 0.0, *(found[0].pixel_size or (0.0, 0.0))]),
            "note": torch.tensor(list("\n".join(found[0].prepared.steps).encode()), dtype=torch.uint8),
        }
        for name, value in values.items():
            setattr(self, name, value.to(self.note.device))


def _read_before_saving(optics: Measured, *_: Any) -> None:
    optics.psf()


def _check_whole(optics: Measured, state: dict[str, Any], prefix: str) -> None:
    stored = [state.get(prefix + name) for name in ("kernel", "recorded", "spacing", "note")]
    tensors = [value for value in stored if isinstance(value, Tensor)]
    if len(tensors) < len(stored) or tensors[0].ndim < optics.dims or not tensors[0].numel():
        raise UserError("the checkpoint is damaged: it lacks its PSF.")


def stored_psf(optics: Measured, state: dict[str, Any], prefix: str, *, reread: bool) -> dict[str, Any]:
    """The part of `state` that holds the PSF of `optics`. With `reread` it is empty if the file is there."""
    if reread:
        try:
            optics.psf()
            return {}
        except UserError as error:
            if not isinstance(error.__cause__, MissingPSFError):
                raise
    _check_whole(optics, state, prefix)
    return {key: value for key, value in state.items() if key.startswith(prefix)}


def _make_room(optics: Measured, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Give each buffer the size of the one that is about to be loaded."""
    if not any(key.startswith(prefix) for key in state):  # A state of other parts only.
        return
    _check_whole(optics, state, prefix)
    for name, buffer in list(optics.named_buffers(recurse=False)):
        if isinstance(stored := state.get(prefix + name), Tensor) and stored.shape != buffer.shape:
            with torch.inference_mode(False):
                setattr(optics, name, buffer.new_empty(stored.shape))
