"""The averages in a study's files, under names that are short and the same for everyone."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from quietfield.base.errors import InputError
from quietfield.core.warning import collect_diagnostics
from quietfield.read.files import fif_average_names, reading
from quietfield.read.formats import read_recording

_WEIGHT = re.compile(r"(?<![^\s(-])\d+(\.\d+)? [×*] ")


def read_names(path: Path) -> list[str]:
    """The names of the averages in a file. Empty if it has other data, or cannot be read."""
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            collect_diagnostics(),
            reading(path, "averages"),
        ):
            if path.suffix.lower() != ".erp" and not (path / "categories.xml").exists():
                return fif_average_names(path)
            found = read_recording(path)
    except InputError:  # its job will say why
        return []
    return [str(each.comment or "") for each in found] if isinstance(found, list) else []


def labelled(files: Sequence[Sequence[str]]) -> list[dict[str, str]]:
    """For each file, each average's label and the value of `condition` that picks it.

    MNE names a pool `0.4 × tone/11 + 0.6 × tone/12`, with weights that differ between people. Its
    label is `tone`, unless that would give different averages one label.
    """
    events: dict[str, set[str]] = {}
    unclear: set[str] = set()
    for names in files:
        shorts = [_label(name, brief=True) for name in names]
        unclear |= {short for short, count in Counter(shorts).items() if count > 1}
        for name, short in zip(names, shorts, strict=True):
            own = set(re.split(r" [+−] ", re.sub(r"[()]", "", _label(name, brief=False))))
            if events.setdefault(short, own).isdisjoint(own):
                unclear.add(short)
    return [_picks(names, unclear) for names in files]


def _picks(names: Sequence[str], unclear: set[str]) -> dict[str, str]:
    labels = [_label(name, brief=_label(name, brief=True) not in unclear) for name in names]
    picks = {}
    for number, (name, label) in enumerate(zip(names, labels, strict=True)):
        by_name = str(number) in names or (name == label != "" and names.count(name) == 1)
        if labels.count(label) > 1 or (not label and len(names) > 1):
            label = f"{label} no. {number}".strip()
        picks[label] = name if by_name else str(number)
    return picks


def _label(name: str, brief: bool) -> str:
    """Without weights, and with each sum in order; if `brief`, as the tags that its terms share."""

    def pooled(text: str) -> str:
        if " − " in text:
            return text
        terms = sorted(set(text.split(" + ")))
        tags = [term.split("/") for term in terms]
        shared = [tag for tag in tags[0] if all(tag in each for each in tags)]
        return "/".join(shared) if brief and shared else " + ".join(terms)

    def bracket(found: re.Match[str]) -> str:
        inner = pooled(found[1])
        return f"({inner})" if re.search(" [+−] ", inner) else inner

    if not _WEIGHT.search(name):
        return "" if name == "No comment" else name
    text = _WEIGHT.sub("", name).replace(" - ", " − ")
    text = re.sub(r"\(([^()]* \+ [^()]*)\)", bracket, text)
    return text if "(" in text else pooled(text)
