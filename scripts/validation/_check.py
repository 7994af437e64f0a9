"""One row of the validation table."""

import json
from pathlib import Path
from typing import Any, NamedTuple


class Check(NamedTuple):
    """How far a model is from an independent reference. `error` is None if the peer is not installed."""

    model: str
    reference: str
    error: float | None
    tolerance: float


def reference(name: str) -> list[dict[str, Any]]:
    """The stored cases of one quantity, from independent quadrature."""
    return json.loads((Path(__file__).parents[2] / "tests" / "reference.json").read_text())[name]["cases"]
