"""Each format writes a model to a file, and runs that file as a stranger would."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchoptics.extend import require

from .program import to_program

Runner = Callable[[Tensor], Tensor]


class Exporter(NamedTuple):
    """The name of the file, what runs it, how to write it, and how to open it."""

    file: str
    runtime: str
    write: Callable[[Any, Tensor, Path], None]
    load: Callable[[Path], Runner]


def _write_onnx(model: Any, example: Tensor, path: Path) -> None:
    for package in ("onnx", "onnxscript", "onnxruntime"):
        require(package, "export")
    program = to_program(model, example, real=True)
    # The runtime optimises the graph when it loads it, in far less time.
    exported: Any = torch.onnx.export(
        program, output_names=["estimate"], dynamic_shapes=({0: "batch"},), optimize=False, verbose=False
    )
    for node in exported.model.graph:
        node.metadata_props.clear()  # Stack traces, with the paths of this computer.
    exported.save(path, external_data=False)


def _load_onnx(path: Path) -> Runner:
    session = require("onnxruntime", "export").InferenceSession(path, providers=["CPUExecutionProvider"])
    return lambda x: torch.from_numpy(session.run(None, {"measurement": x.numpy()})[0])


def _write_torch(model: Any, example: Tensor, path: Path) -> None:
    program = to_program(model, example)
    program.example_inputs = None
    torch.export.save(program, path)


FORMATS = {
    "onnx": Exporter("model.onnx", "onnxruntime", _write_onnx, _load_onnx),
    "torch": Exporter("model.pt2", "torch", _write_torch, lambda path: torch.export.load(path).module()),
}
