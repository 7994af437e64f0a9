"""What was released stays: names, arguments with their defaults and positions, flags and config keys."""

import pytest

from scripts.interface.__main__ import REFERENCE, recorded
from scripts.interface.reference import pages
from scripts.interface.surface import facts


@pytest.fixture(scope="module")
def present():
    return facts()


def test_nothing_public_has_gone(present):
    assert sorted(recorded() - present) == []


def test_nothing_is_public_by_accident(present):
    assert sorted(present - recorded()) == [], "If these are meant to stay for good, run scripts/record."


def test_the_api_reference_follows_the_docstrings():
    written = {path.name: path.read_text(encoding="utf-8") for path in REFERENCE.iterdir()}
    assert written == pages(), "Run scripts/record."
