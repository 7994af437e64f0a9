"""The `torchoptics` command.

A command is a row of `COMMANDS`, a primary config `configs/<name>.yaml`, and a module of this package
with a function `run(config)`, imported only when it is called.
"""

import argparse
import importlib
import importlib.metadata
import importlib.util
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .errors import describe, suggestion
from .groups import config_groups


class Command(NamedTuple):
    """What a command does, the module that runs it, and the optional packages it imports."""

    summary: str
    module: str
    needs: tuple[str, ...] = ()


COMMANDS = {
    "train": Command(
        "train a network to undo the optics and the detector",
        "training",
        ("lightning", "torchvision", "torchmetrics", "tensorboard", "matplotlib", "tqdm"),
    ),
    "simulate": Command(
        "pass an image through an instrument, and draw the result",
        "simulate",
        ("matplotlib", "tifffile", "skimage"),
    ),
    "generate": Command(
        "render a dataset of measurements, truths and parameters",
        "generate",
        ("zarr", "torchvision", "matplotlib", "tqdm"),
    ),
    "reconstruct": Command(
        "apply a trained network to image files", "reconstruct", ("torchmetrics", "matplotlib", "tqdm")
    ),
    "retrieve": Command("recover a pupil or a field from measured intensities", "retrieve", ("matplotlib",)),
}

EXAMPLES = """examples:
  torchoptics train output_dir=demo
  torchoptics train data.root=my_images optics.na=0.6 noise=low_light network=unet
  torchoptics simulate optics=phase_contrast input=cells.png
  torchoptics generate output_dir=beads source=beads 'optics.defocus={uniform:[0,1e-6]}'
  torchoptics reconstruct checkpoint=demo input=my_images output_dir=restored
  torchoptics retrieve input=bead.tif wavelength=520e-9 na=0.85 pixel_size=130e-9 z_step=300e-9
  torchoptics train --show"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    parser = _parser()
    arguments = parser.parse_intermixed_args(argv)
    if arguments.command is None:
        parser.print_help()
        return 2
    if arguments.command not in COMMANDS:
        return _fail(f"there is no command '{arguments.command}'. {suggestion(arguments.command, COMMANDS)}")
    usual_format = warnings.formatwarning
    try:
        if not arguments.debug:
            warnings.formatwarning = _short_warning
        _run(arguments)
    except KeyboardInterrupt:
        print("\ntorchoptics: interrupted.", file=sys.stderr)
        return 130
    except Exception as error:
        if arguments.debug:
            raise
        expected = isinstance(error, ValueError | OSError | ImportError)
        return _fail(describe(error) + ("" if expected else "\nAdd --debug to see where this happened."))
    finally:
        warnings.formatwarning = usual_format
    return 0


def _run(arguments: argparse.Namespace) -> None:
    command = COMMANDS[arguments.command]
    for module in ("hydra", *command.needs):
        if importlib.util.find_spec(module) is None:
            from torchoptics.core.extras import require

            require(module, "train")
    from .config import compose, to_yaml

    config = compose(
        arguments.command, arguments.overrides, file=arguments.config, folder=arguments.config_dir
    )
    if arguments.show:
        print(to_yaml(config), end="")
    else:
        importlib.import_module(f".{command.module}", __package__).run(config)


def _parser() -> argparse.ArgumentParser:
    commands = "\n".join(f"  {name:<13}{command.summary}" for name, command in COMMANDS.items())
    groups = "\n".join(f"  {name:<13}{', '.join(options)}" for name, options in config_groups().items())
    parser = argparse.ArgumentParser(
        prog="torchoptics",
        usage="torchoptics COMMAND [GROUP=OPTION ...] [KEY=VALUE ...] [options]",
        description=f"commands:\n{commands}\n\nconfig groups:\n{groups}",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("command", nargs="?", help=argparse.SUPPRESS)
    parser.add_argument("overrides", nargs="*", default=[], help=argparse.SUPPRESS)
    parser.add_argument("--config", type=Path, metavar="FILE", help="a YAML file of settings")
    parser.add_argument("--config-dir", type=Path, metavar="DIR", help="a folder of your own group options")
    parser.add_argument("--show", action="store_true", help="print every key and its value, and stop")
    parser.add_argument("--debug", action="store_true", help="show the traceback of an error")
    parser.add_argument("--version", action="version", version=version())
    return parser


def version() -> str:
    """The installed release."""
    try:
        return importlib.metadata.version("torchoptics-layers")
    except importlib.metadata.PackageNotFoundError:
        return "unknown"


def _short_warning(message: Warning | str, *_: Any, **__: Any) -> str:
    return f"torchoptics: warning: {message}\n"


def _fail(message: str) -> int:
    print(f"torchoptics: error: {message}", file=sys.stderr)
    return 1
