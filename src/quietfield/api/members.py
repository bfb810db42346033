"""Turns the lists or dicts that `localize_group` takes into one entry for each recording."""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import mne

from quietfield.base.errors import InputError, listing
from quietfield.group import participants
from quietfield.group.contrasts import Contrast, Contrasts
from quietfield.group.hypothesis import Hypothesis
from quietfield.prepare.recordings.recording import Recording, wrap
from quietfield.prepare.recordings.vetting import is_grand
from quietfield.read.files import quiet_mne
from quietfield.read.formats import matching, shortened

Response: TypeAlias = mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw | None
# With a contrast, a person's conditions are Evoked named by their comments, Epochs named by their
# events, or a dict.
Responses: TypeAlias = Response | Sequence[mne.Evoked] | Mapping[Any, Response]
People: TypeAlias = Sequence[Responses] | Mapping[Any, Responses]
Value = TypeVar("Value")
PerPerson: TypeAlias = Value | Mapping[Any, Value]  # one value for all, or one for each label


@dataclass(frozen=True, eq=False)
class Entry:
    """One recording of `person`. `cause` is the reason for excluding it, if one is already known.

    `conditions` has the data of each condition. For epochs that contain several conditions, it has
    the epochs and the condition's name, because selecting them now would copy their data.
    """

    label: str
    person: str
    group: int
    conditions: list[tuple[Any, str | None]]
    options: dict[str, Any]
    cause: str | None

    def recordings(self) -> list[Recording]:
        return [wrap(data if n is None else _selected(data, n)) for data, n in self.conditions]


def _selected(epochs: mne.BaseEpochs, name: str) -> mne.BaseEpochs:
    """As MNE selects them: by an event's name, its tags, or a query on the metadata."""
    try:
        with quiet_mne():
            return epochs[name]
    except KeyError:
        raise InputError(_lacks(name, epochs.event_id)) from None


def entries(
    people: People,
    minus: People | None,
    versus: People | None,
    contrast: Contrast | None,
    options: dict[str, Any],
    for_power: bool = False,
) -> tuple[list[Entry], Contrasts]:
    """An entry for each recording, and the contrasts to test.

    People in lists are labelled by number, from 1 and continuing through `versus`. Continuous
    recordings are accepted only if `for_power` is true.
    """
    if contrast is not None and minus is not None:
        raise InputError(
            "minus and contrast exclude each other. With contrast, give each person's conditions "
            "together, as a list of averages or as epochs."
        )
    contrasts = None if contrast is None else Contrasts.of(contrast)
    several = contrasts is not None
    first = _labelled(people, "people", 1, several)
    second = {} if versus is None else _labelled(versus, "versus", len(first) + 1, several)
    if not first or (versus is not None and not second):
        raise InputError(f"{'versus' if first else 'people'} is empty. Give at least 6 people.")
    twice, others = set(first) & set(second), _other_condition(minus, people, first, second)
    if twice and (minus is not None or any(_is_by_label(k, v) for k, v in options.items())):
        raise InputError(
            f"Both groups have the labels {listing(sorted(twice))}, so it is unclear which person "
            "an option or an entry of minus belongs to. Give each person a label of their own."
        )
    if minus is not None:
        first |= {label: None for label in others if label not in first and label not in second}
    _require_known_labels(options, [*first, *second])
    people_of = _people([*first, *second])
    _require_one_group(people_of, first.keys() - twice, second.keys() - twice)
    found = []
    for side, group in enumerate((first, second)):
        for label, data in group.items():
            own = _options_of(label, options)
            conditions: list[tuple[Any, str | None]] = [(data, None)]
            cause = None
            if contrasts is not None:
                conditions, cause = _conditions(data, contrasts.conditions)
                if isinstance(data, list | tuple | Mapping) and own.get("noise") is None:
                    own["noise"] = _averages_among(data) if len(conditions) > 2 else None
            elif (cause := _cause(data)) is None and minus is not None:
                conditions.append((others.get(label), None))
                cause = _cause(others.get(label), "the condition that is subtracted")
                _require_one_person(label, data, others.get(label))
            if not for_power and any(isinstance(d, mne.io.BaseRaw) for d, _ in conditions):
                raise InputError(
                    f"Person {label} is a continuous recording. Give one Evoked or Epochs for "
                    "each person, or test a rhythm's power with method=qf.Dics(band=...)."
                )
            prefix = f"{('people', 'versus')[side]}/" if twice else ""
            person = prefix + people_of[label]
            found.append(Entry(prefix + label, person, side, conditions, own, cause))
    if contrasts is not None:
        return found, contrasts
    names = [_condition(first | second)] + [_condition(others)] * (minus is not None)
    if not all(names) or len(set(names)) < len(names):
        names = ["response"] if minus is None else ["first", "second"]
    return found, Contrasts.simple(names)


def hypothesis_of(
    listed: Sequence[Entry],
    contrasts: Contrasts,
    false_alarm_rate: float,
    covariates: Any,
    effect: str | None,
    nuisance: Sequence[str] | None,
) -> Hypothesis:
    sides = {each.person: each.group for each in listed}
    groups = ["people", "versus"] if any(sides.values()) else ["people"]
    absent = sides.keys() - {each.person for each in listed if each.cause is None}
    return Hypothesis.of(
        contrasts, groups, sides, false_alarm_rate, covariates, effect, nuisance, list(absent)
    )


def _conditions(data: Any, names: Sequence[str]) -> tuple[list[tuple[Any, str | None]], str | None]:
    """The data of one person's named conditions, or the reason for excluding the person."""
    if data is None:
        return [], "the data are missing"
    if isinstance(data, mne.BaseEpochs):
        return [(data, name) for name in names], None
    if isinstance(data, mne.io.BaseRaw):
        return [], "a continuous recording is one condition; give a dict of them by name, or epochs"
    if isinstance(data, Mapping):
        known = {str(key): each for key, each in data.items() if each is not None}
        if lacking := [name for name in names if name not in known]:
            return [], _lacks(lacking[0], known)
        chosen = [known[name] for name in names]
    else:
        averages = [data] if isinstance(data, mne.Evoked) else list(data)
        comments = [str(each.comment) for each in averages]
        matches = [matching(comments, name) for name in names]
        for name, own in zip(names, matches, strict=True):
            if len(own) != 1:
                cause = f"several averages answer to {name!r}; give a dict of them by name"
                return [], cause if own else _lacks(name, comments)
        chosen = [averages[own[0]] for own in matches]
    return [(each, None) for each in chosen], next(filter(None, map(_cause, chosen)), None)


def _lacks(name: str, known: Iterable[str]) -> str:
    return f"there is no condition {name!r}, only {listing(map(shortened, known), 20)}"


def _averages_among(data: Any) -> list[mne.Evoked] | None:
    """All of a person's averages, whose baselines are pooled for the noise model."""
    listed = data.values() if isinstance(data, Mapping) else data
    return [each for each in listed if isinstance(each, mne.Evoked)] or None


def _people(labels: list[str]) -> dict[str, str]:
    """The person of each recording. Labels that differ only in run or session are one person."""
    stems = {label: participants.without_run(label) for label in labels}
    counts = Counter(stems.values())
    return {label: stem if stem and counts[stem] > 1 else label for label, stem in stems.items()}


def _require_one_group(people_of: dict[str, str], first: set[str], second: set[str]) -> None:
    if both := {people_of[label] for label in first} & {people_of[label] for label in second}:
        raise InputError(
            f"{listing(sorted(both), 4)} would be in both groups, since labels that differ only in "
            "a run or a session are one person. For the same people's other condition, give minus."
        )


def _require_known_labels(options: dict[str, Any], labels: list[str]) -> None:
    for key, value in options.items():
        if _is_by_label(key, value) and (unknown := [n for n in value if str(n) not in labels]):
            raise InputError(
                f"{key}= has the label {listing(map(repr, unknown), 4)}, which nobody has. The "
                f"people's labels are: {listing(labels)}."
            )


def _labelled(given: Any, name: str, start: int, several: bool = False) -> dict[str, Any]:
    if isinstance(given, Mapping):
        labelled = {str(label): each for label, each in given.items()}
    elif isinstance(given, Sequence) and not isinstance(given, str):
        labelled = {str(number): each for number, each in enumerate(given, start)}
    else:
        raise InputError(
            f"{name} takes a list, or a dict by label, with an average or epochs for each person; "
            f"not {type(given).__name__}."
        )
    if len(labelled) < len(given):
        raise InputError(
            f"Two labels of {name} read alike when written as text. Give each person their own."
        )
    for label, each in labelled.items():
        is_listed = isinstance(each, list | tuple) and all(isinstance(e, mne.Evoked) for e in each)
        is_keyed = isinstance(each, Mapping) and all(isinstance(e, Response) for e in each.values())
        if not isinstance(each, Response) and not (several and (is_listed or is_keyed)):
            raise InputError(
                f"Person {label} of {name} is a {type(each).__name__}. Give one Evoked or Epochs "
                "for each person, or for rhythms a Raw. With contrast, a person may also be a list "
                "of Evoked, or a dict by condition."
            )
    return labelled


def _other_condition(
    minus: People | None, people: People, first: dict[str, Any], second: dict[str, Any]
) -> dict[str, Any]:
    if minus is None:
        return {}
    others, count = _labelled(minus, "minus", 1), len(first) + len(second)
    if isinstance(minus, Mapping) != isinstance(people, Mapping):
        raise InputError("people and minus do not pair up. Give both as lists, or both as dicts.")
    if not isinstance(minus, Mapping):
        if len(others) != count:
            raise InputError(
                f"There are {count} people, and minus has {len(others)}, so they do not pair up. "
                "Give None for one who lacks a condition, or dicts by label; for other people, "
                "give versus."
            )
        return dict(zip([*first, *second], others.values(), strict=True))
    if not set(others) & {*first, *second}:
        raise InputError(
            f"The labels of people ({listing(first, 3)}) and of minus ({listing(others, 3)}) do "
            "not pair up. Give the same labels; for other people, give versus."
        )
    return others


def _require_one_person(label: str, data: Any, other: Any) -> None:
    ids = [
        ((each and each.info["subject_info"]) or {}).get("his_id")
        for each in (data, other)
        if each is not None
    ]
    if len(ids) == 2 and all(ids) and ids[0] != ids[1]:
        raise InputError(
            f"The two conditions of person {label} name different people in their headers, so "
            "people and minus do not pair up. Give them in one order, or as dicts by label."
        )


def _cause(data: Any, what: str = "the first condition") -> str | None:
    if data is None:
        return f"{what} is missing"
    return participants.IS_GRAND if is_grand(data) else None


def _is_by_label(key: str, value: Any) -> bool:
    """Whether an option is a dict by person, and not an MNE object or rejection limits."""
    is_limits = key == "reject" and value and set(value) <= {"eeg", "mag", "grad"}
    return type(value) in (dict, OrderedDict, defaultdict) and not is_limits


def _options_of(label: str, options: dict[str, Any]) -> dict[str, Any]:
    """One person's options. A person whom a dict does not name gets the default."""
    by_label = {
        k: {str(n): v for n, v in own.items()} for k, own in options.items() if _is_by_label(k, own)
    }
    shared = {key: value for key, value in options.items() if key not in by_label}
    return shared | {key: own[label] for key, own in by_label.items() if label in own}


def _condition(group: dict[str, Any]) -> str:
    """The condition's name in most people's data, or an empty string."""
    names = Counter(
        shortened(
            str(each.comment or "") if isinstance(each, mne.Evoked) else "+".join(each.event_id)
        )
        for each in group.values()
        if isinstance(each, mne.Evoked | mne.BaseEpochs)
    )
    name, count = next(iter(names.most_common(1)), ("", 0))
    return name if 2 * count > len(group) and name not in ("No comment", "1") else ""
