import pytest
import torch
from torch import backends

from torchoptics.core.component import Layer


def settings():
    return backends.cuda.matmul.fp32_precision, backends.mkldnn.matmul.fp32_precision


class Reporter(Layer):
    def forward(self, fail=False):
        if fail:
            raise ValueError("refused")
        return *settings(), torch.get_float32_matmul_precision(), backends.cuda.matmul.allow_tf32


@pytest.fixture(autouse=True)
def default_precision():
    yield
    torch.set_float32_matmul_precision("highest")
    backends.fp32_precision = "none"
    backends.cuda.matmul.fp32_precision = backends.mkldnn.matmul.fp32_precision = "none"


@pytest.mark.parametrize(
    "lower",
    [
        lambda: torch.set_float32_matmul_precision("high"),
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
        lambda: setattr(backends.cuda.matmul, "fp32_precision", "tf32"),
        lambda: setattr(backends, "fp32_precision", "tf32"),
    ],
)
def test_layers_multiply_in_full_precision_and_leave_the_setting_alone(lower):
    lower()
    before = settings()
    assert "tf32" in before
    assert Reporter()() == ("ieee", "ieee", "highest", False)
    with pytest.raises(ValueError, match="refused"):
        Reporter()(fail=True)
    assert settings() == before


def test_the_overall_setting_comes_back():
    torch.set_float32_matmul_precision("medium")
    Reporter()()
    assert torch.get_float32_matmul_precision() == "medium"


def test_an_inherited_setting_stays_inherited():
    backends.fp32_precision = "tf32"
    Reporter()()
    backends.fp32_precision = "ieee"
    assert settings() == ("ieee", "ieee")
