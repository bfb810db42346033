"""Decides who takes part in a group once everyone is summarised, and warns about the others."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from quietfield.base.arrays import Array, digest
from quietfield.base.errors import InputError, listing, option
from quietfield.core.warning import reworded, warn
from quietfield.group import participants
from quietfield.group.design import Design
from quietfield.group.effects import level_names
from quietfield.group.hypothesis import VERSUS, Hypothesis
from quietfield.group.participants import Participant
from quietfield.group.permutation import PermutationTest
from quietfield.group.person import Person, joined
from quietfield.read.labels import electrode
from quietfield.results.group import Member
from quietfield.results.summary import versions

# Two groups with the same sensors share at least this fraction of their channels.
SAME_SENSORS = 0.9
Summary = tuple[str, Person | str]  # a label, and the summary or the reason for exclusion


def pooled(label: str, runs: Mapping[str, Person | str]) -> Iterator[Summary]:
    """Yield each excluded run with its reason, then the person's summary over the other runs."""
    good = {name: run for name, run in runs.items() if isinstance(run, Person)}
    causes = {name: run for name, run in runs.items() if isinstance(run, str)}
    if len(good) > 1:
        causes |= participants.unfit(good)
    for name, cause in causes.items():
        yield label if len(runs) == 1 else f"{label} ({name})", cause
    if kept := [run for name, run in good.items() if name not in causes]:
        yield label, joined(kept)


def gather(
    summaries: Iterable[Summary], hypothesis: Hypothesis, false_alarm_rate: float
) -> tuple[dict[str, Person], dict[str, str], Design]:
    """The included people, the reasons for excluding the others, and the statistical design."""
    people, left_out = {}, {}
    tables: dict[str, Array] = {}  # equal lead fields are held once
    for label, own in summaries:
        if isinstance(own, str):
            left_out[label] = own
        else:
            people[label] = replace(own, table=tables.setdefault(digest(own.table), own.table))
    left_out |= participants.unfit(people)
    people = {label: each for label, each in people.items() if label not in left_out}
    design = admit(people, left_out, hypothesis, false_alarm_rate)
    if unmeasured := [label for label, person in people.items() if not person.noise_measured]:
        warn("group_noise_unmeasured", people=unmeasured)
    if differ_in_sensors(list(people.values()), design):
        warn("groups_other_sensors")
    return people, left_out, design


def admit(
    people: Mapping[str, Participant],
    left_out: Mapping[str, str],
    hypothesis: Hypothesis,
    false_alarm_rate: float,
) -> Design:
    """Warn about excluded people and pass on each person's warnings, then return the design."""
    if not people:
        raise InputError(_causes(left_out, 1))
    try:
        design = hypothesis.design(list(people), false_alarm_rate)
    except InputError as error:
        raise InputError(f"{_causes(left_out, 3)} {error}".strip()) from None
    for cause, who in _by_cause(left_out):
        warn("people_left_out", people=who, cause=cause)
    _warn_of_people(people)
    return design


def differ_in_sensors(people: Sequence[Participant], design: Design) -> bool:
    """Whether the compared groups differ in the channels that most of their people have."""
    members = list(zip(people, design.groups, strict=True))
    groups = [[p for p, own in members if own == level] for level in range(len(design.levels))]
    return sum(_differ([groups[0], other]) for other in groups[1:]) > 0


def _by_cause(left_out: Mapping[str, str]) -> list[tuple[str, list[str]]]:
    found: dict[str, list[str]] = {}
    for label, cause in left_out.items():
        found.setdefault(cause, []).append(label)
    return list(found.items())


def _causes(left_out: Mapping[str, str], most: int) -> str:
    """The reasons for exclusions, as text. They start a message, since the user must fix them."""
    causes = _by_cause(left_out)
    text = " ".join(f"Left out: {listing(who)}: {why.rstrip('.')}." for why, who in causes[:most])
    if others := [label for _, who in causes[most:] for label in who]:
        text += f" Also left out: {listing(others, 6)}."
    return text


def _warn_of_people(people: Mapping[str, Participant]) -> None:
    """Pass on people's own warnings, once for each code."""
    kinds: dict[str, dict[str, str]] = {}
    for label, person in people.items():
        for diagnostic, text in zip(person.diagnostics, person.warnings, strict=True):
            kinds.setdefault(diagnostic.code, {}).setdefault(label, reworded(diagnostic, text))
    for code, texts in kinds.items():
        warn("people_doubted", people=list(texts), cause=code, first=next(iter(texts.values())))


def _differ(groups: Sequence[Sequence[Participant]]) -> bool:
    """Whether two groups' channels differ. Groups with no kind of sensor in common are refused."""
    first, second = ({kind for p in own for kind in p.modality.split(" and ")} for own in groups)
    if not first & second:
        raise InputError(
            f"One group has {listing(first)} and the other {listing(second)}, which are sensitive "
            "to different currents, so they cannot be compared. Give both groups one kind of "
            f"sensor, with {option('channels')} if their files have both."
        )
    usual = []
    for own in groups:
        names = Counter(electrode(name) for person in own for name in person.channels)
        usual.append({name for name, count in names.items() if 2 * count > len(own)})
    return len(usual[0] & usual[1]) < SAME_SENSORS * len(usual[0] | usual[1])


def described(
    people: Mapping[str, Participant],
    left_out: dict[str, str],
    hypothesis: Hypothesis,
    test: PermutationTest,
) -> dict[str, Any]:
    """The fields of `DesignRun` that say who took part, and in which design."""
    design = test.design
    groups, sides = design.levels or list(hypothesis.groups), design.groups.tolist()
    if not design.levels and len(groups) > 1:
        sides = [groups.index(str(hypothesis.columns[VERSUS][label])) for label in people]
    return {
        "versions": versions(),
        "groups": groups,
        "members": list(map(_member, people, sides, people.values())),
        "left_out": left_out,
        "every": test.is_exhaustive,
        "effect": design.effect,
        "levels": level_names(design),
        "covariates": design.nuisance_names,
    }


def _member(label: str, side: int, person: Participant) -> Member:
    return Member(
        label=label, group=side, sensors=person.modality, channels=len(person.channels),
        head=person.head, own_mni=person.own_mni, trials=list(person.trials),
        warnings=list(person.warnings), processing=person.processing,
    )  # fmt: skip
