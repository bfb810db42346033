"""A study's TOML file, as a list of tasks. Its keys are the options of `quietfield localize`."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from quietfield.api.job import Job
from quietfield.api.rhythm_job import ANY_WINDOW
from quietfield.api.rhythm_result import kinds_of
from quietfield.base.errors import InputError, option, speaking
from quietfield.base.limits import require_count
from quietfield.group.contrasts import Contrasts
from quietfield.group.permutation import PERMUTATIONS
from quietfield.group.power_person import Wanted
from quietfield.methods.linear.dics import Dics
from quietfield.methods.registry import DEFAULT
from quietfield.methods.registry import resolve as resolve_method
from quietfield.prepare.options import FLAGS, FOR_GROUP, OF_EVENTS, OF_SITES
from quietfield.read.bids_names import entities
from quietfield.study import averages, bids
from quietfield.study.conditions import Condition, for_recording, read_conditions
from quietfield.study.file_conditions import names_of
from quietfield.study.keys import as_list, plain_keys, read_keys, require_keys, typed_value
from quietfield.study.power_shares import CHOOSING, contrasts_in_names, power_plan
from quietfield.study.recordings import Entry, matching, people, resolve, stem
from quietfield.study.shares import Model, Plan
from quietfield.study.task import Task, named_apart

MAX_JOBS = 200_000
GROUP_KEYS = (
    "versus", "contrast", "covariates", "effect", "nuisance", "permutations", "false_alarm_rate",
    "condition", "event", "minus", "window", "sources", *OF_SITES,
)  # fmt: skip
RHYTHM_KEYS = ("method", "band", "map", "connectivity", "relative")  # of [group], for power
METHOD_KEYS = (
    "method",
    "methods",
    "prior",
    "map",
    "loose",
    "depth",
    "snr",
    "spacing_mm",
    "exact_head",
)


def read_config(path: Path) -> list[Task]:
    return read_study(path)[0]


@speaking("study")
def read_study(path: Path) -> tuple[list[Task], dict[str, Plan]]:
    """The jobs, and with a table [group] a plan for each condition and window, by its name."""
    config = read_keys(path)
    table = config.pop("group", None)
    if table is None or table is False:
        return _tasks(config, path), {}
    table = {} if table is True else table
    if not isinstance(table, dict):
        raise InputError("group is a table. Write [group] on a line of its own, below all keys.")
    table = plain_keys(table, "[group]")
    wanted = _wanted(config, table)
    has_jobs = wanted is None or {"window", "windows"} & set(config)
    return _tasks(dict(config), path) if has_jobs else [], _groups(table, config, path, wanted)


def _wanted(config: dict[str, Any], table: dict[str, Any]) -> Wanted | None:
    """What [group] measures if it tests rhythms, whose keys are then taken out of it."""
    given = table.get("method", config.get("method", config.get("methods", [])))
    names = list(typed_value("method", given))
    is_dics = [name != "rhythms" and isinstance(resolve_method(name), Dics) for name in names]
    if "rhythms" not in names and not any(is_dics):
        return None
    if len(names) > 1:
        raise InputError(
            "[group] tests either averages or power, and the study has methods for both. Keep one "
            'kind, or write method = "dics" in [group].'
        )
    require_keys(table, GROUP_KEYS + RHYTHM_KEYS, "[group]")
    own = {key: table.pop(key) for key in RHYTHM_KEYS if key in table}
    if misplaced := set(own) & ({"connectivity", "relative"} if any(is_dics) else {"map"}):
        raise InputError(f"{names[0]} takes no key {min(misplaced)}. Leave it out of [group].")
    if "dics" in typed_value("method", config.get("method", config.get("methods", []))):
        own = {key: config[key] for key in ("band", "map") if key in config} | own
    band = typed_value("band", own["band"]) if "band" in own else None
    if any(is_dics):
        return Wanted.for_dics(Dics(band=band, map=typed_value("map", own.get("map", "change"))))
    kinds = typed_value("bad", own.get("connectivity", []), "connectivity")
    relative = typed_value("nifti", own.get("relative", False), "relative")
    kinds = () if own.get("connectivity") == [] else kinds_of(kinds)
    return Wanted.for_areas(None, band, kinds, relative)


def _groups(
    table: dict[str, Any], config: dict[str, Any], path: Path, wanted: Wanted | None
) -> dict[str, Plan]:
    """The group plans. Trials chosen in [group] override the study's; `versus` adds a group."""
    _require_supported(config, table)
    require_keys(table, GROUP_KEYS, "[group]")
    unused = tuple(key for key in METHOD_KEYS if key in config and wanted is None)
    patterns = [typed_value("versus", each) for each in as_list(table.pop("versus", []))]
    others = {str(entry.path) for entry in matching(patterns, path.absolute().parent)}
    model = _model(table, path.absolute().parent)
    replaced = ["method", "methods", *["windows"] * ("window" in table)]
    replaced += ["conditions", "condition", "event"] * bool({"condition", "event"} & set(table))
    if model.contrasts is not None:
        require_one_choice(table)
        replaced += ["conditions", *CHOOSING]
        table["condition"] = model.contrasts.conditions[0]  # so that each recording is one job
    config = {key: value for key, value in config.items() if key not in replaced} | table
    config["recordings"] = [*as_list(config.get("recordings", [])), *patterns]
    config = {key: value for key, value in config.items() if key not in FLAGS or key in FOR_GROUP}
    has_window = wanted is None or bool({"window", "windows"} & set(config))
    if wanted is not None:
        config.pop("band", None)  # for other methods it is a filter
        config |= {} if has_window else {"window": list(ANY_WINDOW)}
        config = ({} if wanted.dics else {"source_space": "cortex"}) | config
    tasks = _tasks(config, path)
    by_file = wanted is not None and contrasts_in_names(tasks, model)
    sets: dict[tuple[str, ...], list[Task]] = {}
    for task in tasks:
        bids_task = "" if by_file else entities(Path(task.job.file)).get("task") or ""
        title = task.condition if model.contrasts is None else "_".join(model.contrasts.names)
        window = task.job.typed["window"] if has_window else ()
        sets.setdefault((bids_task, title, *window), []).append(task)
    plans: dict[str, Plan] = {}
    for parts, own in sets.items():
        name = re.sub(r"[^\w+-]+", "-", "_".join(filter(None, parts)).replace("−", "minus"))[:100]
        name = name or "power"
        if name.casefold() in map(str.casefold, plans):
            name += f"_{len(plans) + 1}"
        sides = [task.job.file in others for task in own]
        if patterns and not any(sides):
            raise InputError(
                f"No recording that the key versus names has {' '.join(filter(None, parts[:2]))}, "
                "so there is no second group for it. Give [group] a condition that both have."
            )
        if wanted is None:
            plans[name] = replace(Plan.of(own, sides, model, None), unused=unused)
        else:
            plans[name] = power_plan(own, sides, model, None, wanted, has_window)
    return plans


def _model(table: dict[str, Any], folder: Path) -> Model:
    """Take the keys of the statistical model out of [group]."""
    draws = typed_value("seed", table.pop("permutations", PERMUTATIONS), "permutations")
    contrast, nuisance = table.pop("contrast", None), table.pop("nuisance", None)
    texts = {
        key: typed_value(key, table.pop(key)) for key in ("covariates", "effect") if key in table
    }
    if "covariates" in texts:
        texts["covariates"] = str(_existing("covariates", resolve(folder, texts["covariates"])))
    return Model(
        contrasts=None if contrast is None else Contrasts.of(contrast),
        covariates=texts.get("covariates"),
        effect=texts.get("effect"),
        nuisance=None if nuisance is None else typed_value("bad", nuisance, "nuisance"),
        permutations=draws,
    )


def require_one_choice(typed: dict[str, Any]) -> None:
    """Refuse any other option that chooses conditions when a contrast is given."""
    if given := [key for key in CHOOSING if typed.get(key)]:
        raise InputError(
            f"{option('contrast')} names the conditions itself. Leave out {option(given[0])}."
        )


def _require_supported(config: dict[str, Any], table: dict[str, Any]) -> None:
    """Refuse a study whose group would answer another question than its keys ask."""
    if misplaced := [key for key in METHOD_KEYS if key in table]:
        raise InputError(
            f"[group] has a method of its own, and takes no key {misplaced[0]}, unless that is "
            'method = "dics" or "rhythms". For each recording\'s job, move it above the first '
            "[table]."
        )
    if single := [key for key in OF_EVENTS if config.get(key)]:
        raise InputError(
            f"[group] averages each person's events, and the key {single[0]} is for single events. "
            "Leave out one of the two."
        )
    conditions = config.get("conditions", config.get("condition"))
    if (
        "minus" in table
        and isinstance(conditions, dict)
        and not {"condition", "event"} & set(table)
    ):
        for name, own in conditions.items():
            if isinstance(own, dict) and "minus" in own:
                raise InputError(
                    f"Both [group] and the condition {name!r} have the key minus. Keep one, or "
                    "give [group] a condition or event of its own."
                )


def group_tasks(
    files: Sequence[str], versus: Sequence[str], typed: dict[str, Any]
) -> tuple[list[Task], list[int]]:
    """For the command: a plain job for each file, and its group."""
    here, found, sides = Path.cwd(), list[Entry](), list[int]()
    for side, patterns in enumerate((files, versus)):
        own = matching(patterns, here)
        found, sides = found + own, sides + [side] * len(own)
    condition = Condition("", "", {k: v for k, v in typed.items() if k in ("condition", "minus")})
    held = averages.labelled(
        [averages.read_names(each.path) if "condition" in typed else [] for each in found]
    )
    jobs = (
        Job(
            str(entry.path),
            _resolved(typed, here, entry.path) | for_recording([condition], own)[0].options,
        )
        for entry, own in zip(found, held, strict=True)
    )
    return [Task("", job, "") for job in jobs], sides


def with_minus_files(
    files: Sequence[str], versus: Sequence[str], typed: dict[str, Any]
) -> tuple[list[Task], list[int], Contrasts]:
    """As `group_tasks`, where `minus` names the files of the other condition."""
    plain = {key: value for key, value in typed.items() if key != "minus"}
    tasks, sides = group_tasks(files, versus, plain)
    others = group_tasks(typed["minus"], [], plain)[0]
    paths = ([Path(task.job.file) for task in own] for own in (tasks, others))
    return tasks + others, sides + [-1] * len(others), Contrasts.simple(names_of(*paths))


def _tasks(config: dict[str, Any], path: Path) -> list[Task]:
    """One for each recording, condition, window and method."""
    folder = path.absolute().parent
    for one in ("condition", "window", "method"):
        if one in config and f"{one}s" in config:
            raise InputError(f"{path} has both {one} and {one}s. Keep one.")
    conditions = read_conditions(config)
    windows = _windows(config.pop("windows", config.pop("window", None)))
    methods = _methods(config.pop("methods", config.pop("method", DEFAULT)))
    entries = _recordings(config, folder)
    shared = {key: typed_value(key, value) for key, value in config.items()}
    if shared.get("noise") == bids.EMPTY_ROOM and not all(each.bids_root for each in entries):
        raise InputError(
            'noise = "empty-room" needs bids_root. Without it, name the file in the key noise.'
        )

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
    return named_apart(tasks)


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
    """Resolve paths relative to the study file. They may name each recording's own files."""
    subject = re.search(r"sub-[A-Za-z0-9]+(\+[A-Za-z0-9]+)*", recording.name)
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
