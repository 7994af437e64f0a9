"""Add new public names to the record, and rebuild the API reference. Nothing ever leaves the record."""

from pathlib import Path

from torchoptics.core.atomic import atomic_path

from .reference import pages
from .surface import facts

ROOT = Path(__file__).parents[2]
RECORD = ROOT / "tests" / "interface.txt"
REFERENCE = ROOT / "docs" / "api"


def recorded() -> set[str]:
    return set(RECORD.read_text(encoding="utf-8").splitlines()) if RECORD.exists() else set()


def main() -> None:
    texts = {REFERENCE / name: text for name, text in pages().items()}
    texts[RECORD] = "\n".join(sorted(recorded() | facts())) + "\n"
    for path, text in texts.items():
        with atomic_path(path) as draft:
            draft.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
