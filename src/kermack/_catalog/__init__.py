"""The models and example counts that ship with kermack. A model here is only a file: no code knows its name."""

from pathlib import Path

FOLDER = Path(__file__).parent


def names() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob("*.epi"))


def path_of(name: str) -> Path | None:
    return FOLDER / f"{name}.epi" if name in names() else None
