"""The entities in a BIDS file's name."""

import re
from pathlib import Path


def entities(path: Path) -> dict[str, str]:
    """A name's entities, without padding: `sub-01_run-02_eeg.edf` has sub 01 and run 2."""
    pairs = (part.partition("-") for part in path.name.split("_")[:-1])
    return {key: index(value) if key in ("run", "split") else value for key, _, value in pairs}


def index(text: str) -> str:
    return re.sub(r"^0+(?=\d+$)", "", text)
