"""A study's TOML file, as a list of tasks. Its keys are the options of `quietfield localize`."""

import hashlib
import os
import re
from collections import Counter
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from quietfield.api.job import Job
from quietfield.base.errors import InputError, speaking
from quietfield.base.limits import require_count
from quietfield.methods.registry import DEFAULT
from quietfield.prepare.options import FLAGS
from quietfield.study import averages, bids
from quietfield.study.conditions import for_recording, read_conditions
from quietfield.study.keys import as_list, read_keys, require_keys, typed_value
from quietfield.study.recordings import Entry, matching, people, resolve, stem
from quietfield.study.task import Task

MAX_JOBS = 200_000


@speaking("study")
def read_config(path: Path) -> list[Task]:
    """One task for each recording, condition, window and method."""
    config, folder = read_keys(path), path.absolute().parent
    for one in ("condition", "window", "method"):
        if one in config and f"{one}s" in config:
            raise InputError(f"{path} has both {one} and {one}s. Keep one.")
    conditions = read_conditions(config)
    windows = _windows(config.pop("windows", config.pop("window", None)))
    methods = _methods(config.pop("methods", config.pop("method", DEFAULT)))
    entries = _recordings(config, folder)
    shared = {key: typed_value(key, value) for key, value in config.items()}
    if shared.get("noise") == bids.EMPTY_ROOM and not all(each.bids_root for each in entries):
        raise InputError('noise = "empty-room" needs bids_root. Else name the file in noise.')

    held = averages.labelled([averages.read_names(each.path) for each in entries])
    count = sum(max(len(conditions), len(own)) for own in held) * len(windows) * len(methods)
    require_count(count, MAX_JOBS, "jobs", "Divide the study.")
    tasks = []
    for entry, own, person in zip(entries, held, people([e.path for e in entries]), strict=True):
        options = _resolved(shared, folder, entry.path)
        for condition, window, method in product(for_recording(conditions, own), windows, methods):
            parts = [entry.name, condition.name]
            parts += ["-".join(window) * (len(windows) > 1), method * (len(methods) > 1)]
            typed = options | condition.options | {"window": window, "method": (method,)}
            name, job = "_".join(filter(None, parts)), Job(str(entry.path), typed)
            tasks.append(Task(name, job, condition.title, entry.bids_root, person))
    return _named_apart(tasks)


def _windows(given: Any) -> list[tuple[str, str]]:
    if not given:
        raise InputError('The study needs a window, such as window = ["70ms", "110ms"].')
    several = isinstance(given, list) and isinstance(given[0], list)
    return list(dict.fromkeys(typed_value("window", w) for w in (given if several else [given])))


def _methods(given: Any) -> list[str]:
    return list(dict.fromkeys(typed_value("method", given))) or [DEFAULT]


def _recordings(config: dict[str, Any], folder: Path) -> list[Entry]:
    patterns = [typed_value("recordings", each) for each in as_list(config.pop("recordings", []))]
    root, filters = config.pop("bids_root", None), config.pop("bids", {})
    if not patterns and root is None:
        raise InputError(
            'The study names no recordings. Add recordings = ["data/*.fif"], or bids_root = '
            '"folder", above the first [table].'
        )
    if not isinstance(filters, dict) or (filters and root is None):
        raise InputError(
            'bids is a table of filters, such as [bids] task = "auditory". Name the folder in '
            "bids_root."
        )
    found: dict[Path, Entry] = {}
    if root is not None:
        require_keys(filters, bids.FILTERS, "[bids]")
        for key, value in filters.items():
            typed_value("event", value, f"{key} in [bids]")
        place = _existing("bids_root", resolve(folder, typed_value("bids_root", root)))
        paths = bids.find(place, {key: as_list(value) for key, value in filters.items()})
        found = {path: Entry(stem(Path(path.name)), path, str(place)) for path in paths}
    return [*found.values(), *(e for e in matching(patterns, folder) if e.path not in found)]


def _existing(key: str, path: Path) -> Path:
    if not os.path.exists(path):  # noqa: PTH110  Path.exists raises on a name that is too long
        raise InputError(
            f"{key} names {path}, which does not exist. Paths start from the study file's folder."
        )
    return path


def _resolved(options: dict[str, Any], folder: Path, recording: Path) -> dict[str, Any]:
    """Paths count from the study file, and may name each recording's own files."""
    subject = re.search(r"sub-[A-Za-z0-9]+", recording.name)
    words = {
        "{folder}": str(recording.parent),
        "{stem}": stem(Path(recording.name)),
        "{subject}": subject[0] if subject else recording.parent.name,
    }
    resolved = dict(options)
    for key in (k for k in options if FLAGS[k].path or k in ("subjects_dir", "subject")):
        text = options[key]
        for word, meaning in words.items():
            text = text.replace(word, meaning)
        path = resolve(folder, text)
        is_name = (
            key == "subject"
            or text in FLAGS[key].names
            or (key, text) == ("noise", bids.EMPTY_ROOM)
            or (
                FLAGS[key].may_be_name
                and not os.path.lexists(path)
                and not re.search(r"[/\\]", text)
            )
        )
        resolved[key] = text if is_name else str(path)
        if not is_name and text == options[key]:
            _existing(key, path)
    return resolved


def _named_apart(tasks: list[Task]) -> list[Task]:
    """Names that are safe as folders on any system, and that differ."""
    safe = [re.sub(r"[^\w+-]+", "-", task.name).strip("-")[:120] or "job" for task in tasks]
    safe = [name.encode()[:240].decode(errors="ignore") for name in safe]
    counts, named = Counter(name.casefold() for name in safe), {}
    for task, name in zip(tasks, safe, strict=True):
        if counts[name.casefold()] > 1:
            name += "_" + hashlib.sha256(task.job.command().encode()).hexdigest()[:8]
        named[name] = replace(task, name=name)
    return list(named.values())
