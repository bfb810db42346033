"""A group's analysis: each person's share, then the last step, and the public result."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import mne

from quietfield.anatomy.atlas import Atlas, Named, template_atlas
from quietfield.anatomy.parcellations import choose_atlas
from quietfield.api.members import Entry, People, entries
from quietfield.base.arrays import Array, digest
from quietfield.base.atomic import PathLike
from quietfield.base.compute import computing
from quietfield.base.errors import InputError, listing, log, option, require_choice, require_range
from quietfield.base.records import as_dict
from quietfield.core.warning import collect_diagnostics, reworded, silenced, warn
from quietfield.group import participants
from quietfield.group.analysis import analyse
from quietfield.group.permutation import Design, is_enough, require_enough
from quietfield.group.person import Person, bin_edges, joined, summarize
from quietfield.group.places import MOST_SOURCES
from quietfield.noise.model import NoiseModel
from quietfield.prepare.heads.choice import HeadLike
from quietfield.prepare.options import Options, among
from quietfield.prepare.recordings.recording import seconds, wrap
from quietfield.prepare.setup import check
from quietfield.read.labels import electrode
from quietfield.read.types import Data, MontageLike, Reject, Trans, Window
from quietfield.results import group_files
from quietfield.results.folder import PAGE, replacing
from quietfield.results.group import IN_MNI, GroupFindings, GroupRun, Member
from quietfield.results.privacy import redacted
from quietfield.results.summary import versions

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from nibabel import Nifti1Image

PERMUTATIONS = 1999
SAME_SENSORS = 0.9  # the share of their usual channels that two like groups have in common
Value = TypeVar("Value")
PerPerson: TypeAlias = Value | Mapping[Any, Value]  # one value for all, or one for each label
Share = tuple[str, int, Person | str]  # a label, the group's number, and the person or why not


class GroupResult(GroupFindings):
    __doc__ = GroupFindings.__doc__

    def _repr_html_(self) -> str:
        from quietfield.report.group_page import compact_view

        return compact_view(self)

    def to_nifti(self, map: str = "t") -> Nifti1Image:
        """In MNI152: `t`, `corrected` for t where it passes its threshold, or `mean`."""
        return group_files.nifti(self, map)

    def to_stc(self, map: str = "t") -> mne.SourceEstimate:
        """The same on fsaverage's ico-5 vertices."""
        return group_files.source_estimate(self, map)

    def plot_surface(self) -> Figure:
        """The mean current where t is significant, and the sources, on inflated hemispheres."""
        from quietfield.report.group_figures import plot_surface

        return plot_surface(self)

    def plot_time_courses(self) -> Figure:
        """Each source's mean course in each condition, with its 95 % band over people."""
        from quietfield.report.chart import figure
        from quietfield.report.group_figures import courses

        return figure(courses(self), 2)

    def save(self, folder: PathLike, *, overwrite: bool = False, report: bool = True) -> None:
        """Write the folder, whole or not at all. `read_result` opens it."""
        with replacing(folder, overwrite) as draft:
            group = redacted(self, draft)
            group_files.write(group, draft)
            if report:
                from quietfield.report.group_page import render

                log.info("Drawing the report")
                Path(draft, PAGE).write_text(render(group), encoding="utf-8")


@dataclass(frozen=True, kw_only=True)
class LastStep:
    """The options that concern the group, and no person's share."""

    window: Window
    n_sources: int | None = None
    seed: int = 0
    source_space: str = "volume"
    atlas: PathLike | None = None
    permutations: int = PERMUTATIONS

    def check(self) -> Atlas:
        """Refuse what is wrong before anyone's share is done."""
        bin_edges(self.window)
        if self.n_sources is not None:
            require_range("The number of shared sources", self.n_sources, 0, MOST_SOURCES)
        require_range("The seed", self.seed, 0)
        require_range("The number of permutations", self.permutations, 99, 50_000)
        require_choice("source space", self.source_space, ("volume", "cortex"))
        return choose_atlas(self.atlas, None, IN_MNI) or template_atlas(IN_MNI)


_FOR_ALL = {"minus", *(each.name for each in fields(LastStep))}


def localize_group(
    people: People,
    window: Window,
    *,
    minus: People | None = None,
    versus: People | None = None,
    n_sources: int | None = None,
    seed: int = 0,
    source_space: str = "volume",
    atlas: PathLike | None = None,
    permutations: int = PERMUTATIONS,
    noise: PerPerson[
        Window | Data | Sequence[mne.Evoked] | mne.Covariance | NoiseModel | None
    ] = None,
    noise_model: PerPerson[str] = "auto",
    head: PerPerson[HeadLike] = None,
    channels: PerPerson[str | Sequence[str] | None] = None,
    trans: PerPerson[Trans] = None,
    baseline: PerPerson[Window | str | None] = "auto",
    montage: PerPerson[MontageLike] = None,
    subject: PerPerson[str | None] = None,
    subjects_dir: PerPerson[PathLike | None] = None,
    reject: PerPerson[Reject] = "auto",
    artifacts: PerPerson[str | None] = "auto",
) -> GroupResult:
    """Test a group for an effect, and find the sources that its people share.

    The keywords from `noise` on describe a recording, as in `localize`. Each is one value for all,
    or a dict by label. There is no `method`, `spacing` or `exact_head`: a group has a model of its
    own, on a fixed grid in MNI152, which always allows for how people's heads differ.

    Args:
        people: A list of averages or epochs, or a dict of them by label. They may differ in
            sensors, head and sampling rate. One who is None or fails is named and left out.
            Labels that differ only in a run or a session, such as `s1_run-2`, are one person.
        window: The times to test and to explain, in seconds. None is that end of the times
            that everyone's data cover.
        minus: The same people's other condition, in the same order or by the same labels.
        versus: Other people, to test the difference of the two groups.
        n_sources: None to estimate the number of shared sources.
        seed: One seed gives one result.
        source_space: That of the maps: `volume` for MNI152, or `cortex` for fsaverage5.
        atlas: One in MNI152 or on fsaverage, as in `localize`.
        permutations: How many are drawn, where there are more.
    """
    options = {key: value for key, value in among(locals()).items() if key not in _FOR_ALL}
    with collect_diagnostics(), computing():
        listed, conditions = entries(people, minus, versus, options)
        groups = ["people", "versus"] if versus is not None else ["people"]
        sides = {each.person: each.group for each in listed}
        require_enough(*counts(sides.values()), two_groups=versus is not None)
        window = seconds(window, "window of a group", *_shared_times(listed))
        last = LastStep(
            window=window, n_sources=n_sources, seed=seed, source_space=source_space, atlas=atlas,
            permutations=permutations,
        )  # fmt: skip
        last.check()
        return conclude(_shares(listed, window), last, conditions, groups)


def _shared_times(listed: Sequence[Entry]) -> tuple[float, float]:
    """The first and the last time that the data of all who can take part cover."""
    usable = [entry for entry in listed if entry.cause is None]
    times = [data.times for each in usable for data in (each.data, each.minus) if data is not None]
    first = max((own[0] for own in times), default=0.0)
    return float(first), float(min((own[-1] for own in times), default=0.0))


def _shares(listed: Iterable[Entry], window: Window) -> Iterator[Share]:
    people: dict[tuple[str, int], list[Entry]] = {}
    for entry in listed:
        people.setdefault((entry.person, entry.group), []).append(entry)
    for (label, side), runs in people.items():
        yield from pooled(label, side, {run.label: _share(run, window) for run in runs})


def pooled(label: str, side: int, runs: Mapping[str, Person | str]) -> Iterator[Share]:
    """One person's share from their runs by name, after each of the runs that is left out."""
    good = {name: run for name, run in runs.items() if isinstance(run, Person)}
    causes = {name: run for name, run in runs.items() if isinstance(run, str)}
    if len(good) > 1:
        causes |= participants.unfit(good)
    for name, cause in causes.items():
        yield label if len(runs) == 1 else f"{label} ({name})", side, cause
    if kept := [run for name, run in good.items() if name not in causes]:
        yield label, side, joined(kept)


def counts(groups: Iterable[int]) -> tuple[int, int]:
    found = Counter(groups)
    return found[0], found[1]


def _share(entry: Entry, window: Window) -> Person | str:
    if entry.cause is not None:
        return entry.cause
    log.info("Preparing %s", entry.label)
    options = Options(window=window, minus=entry.minus, **entry.options)
    check(options)
    try:
        with silenced():
            return summarize(wrap(entry.data), options)
    except InputError as error:
        return str(error)


def conclude(
    shares: Iterable[Share],
    last: LastStep,
    conditions: Sequence[str],
    groups: Sequence[str],
    command: str | None = None,
    inputs: list[str] | None = None,
) -> GroupResult:
    """The last step. The first group's people come first."""
    atlas = last.check()
    with collect_diagnostics() as diagnostics, computing():
        people, sides, left_out = _gathered(shares)
        sizes = counts(sides[label] for label in people)
        if not is_enough(*sizes, len(groups) > 1):
            raise _too_many_left_out(left_out, len(people), len(groups) > 1)
        for cause, who in _by_cause(left_out):
            warn("people_left_out", people=who, cause=cause)
        _warn_of_people(people)
        if len(groups) > 1:
            _compare_sensors(people, sides)
        design, edges = Design.of(*sizes, last.permutations, last.seed), bin_edges(last.window)
        places = group_files.map_places(last.source_space)
        found = analyse(list(people.values()), design, edges, places, last.n_sources)
    run = GroupRun(
        versions=versions(),
        window_ms=(1e3 * float(edges[0]), 1e3 * float(edges[-1])),
        conditions=list(conditions),
        groups=list(groups),
        members=[_member(label, sides[label], person) for label, person in people.items()],
        left_out=left_out,
        n_sources=last.n_sources,
        seed=int(last.seed),
        source_space=last.source_space,
        test=found.test,
        every=found.every,
        command=command,
        inputs=inputs,
    )
    return GroupResult(
        found.p_value, found.times, found.time_p_values, found.sources, found.t_map, found.mean_map,
        list(diagnostics), list(diagnostics.values()), as_dict(run), found.readings,
        Named(atlas.title, False, [atlas.place(source) for source in found.sources]),
    )  # fmt: skip


def _gathered(shares: Iterable[Share]) -> tuple[dict[str, Person], dict[str, int], dict[str, str]]:
    """Equal tables are held once."""
    people, sides, left_out, tables = {}, {}, {}, dict[str, Array]()
    for label, side, share in shares:
        sides[label] = side
        if isinstance(share, str):
            left_out[label] = share
        else:
            people[label] = replace(
                share, table=tables.setdefault(digest(share.table), share.table)
            )
    left_out |= participants.unfit(people)
    return {label: each for label, each in people.items() if label not in left_out}, sides, left_out


def _by_cause(left_out: Mapping[str, str]) -> list[tuple[str, list[str]]]:
    found: dict[str, list[str]] = {}
    for label, cause in left_out.items():
        found.setdefault(cause, []).append(label)
    return list(found.items())


def _too_many_left_out(left_out: Mapping[str, str], remaining: int, two_groups: bool) -> InputError:
    """The causes come first, since they are what the user has to mend."""
    causes = _by_cause(left_out)
    shown = causes[: 3 if remaining else 1]
    text = " ".join(f"Left out: {listing(who)}: {cause.rstrip('.')}." for cause, who in shown)
    if others := [label for _, who in causes[len(shown) :] for label in who]:
        text += f" Also left out: {listing(others, 6)}."
    if remaining:
        needed = "4 in each group, or 3 and 4" if two_groups else "6"
        text += (
            f" That leaves {remaining}, too few for a test at 5 %, which needs at least {needed}."
        )
    return InputError(text)


def _warn_of_people(people: Mapping[str, Person]) -> None:
    """People's own warnings, once for each kind."""
    kinds: dict[str, dict[str, str]] = {}
    for label, person in people.items():
        for diagnostic, text in zip(person.diagnostics, person.warnings, strict=True):
            kinds.setdefault(diagnostic.code, {}).setdefault(label, reworded(diagnostic, text))
    for code, texts in kinds.items():
        warn("people_doubted", people=list(texts), cause=code, first=next(iter(texts.values())))
    if unmeasured := [label for label, person in people.items() if not person.noise_measured]:
        warn("group_noise_unmeasured", people=unmeasured)


def _compare_sensors(people: Mapping[str, Person], sides: Mapping[str, int]) -> None:
    """Two groups need a kind of sensor in common, and are told if their usual channels differ."""
    groups = [[p for label, p in people.items() if sides[label] == side] for side in (0, 1)]
    first, second = ({kind for p in own for kind in p.modality.split(" and ")} for own in groups)
    if not first & second:
        raise InputError(
            f"One group has {listing(first)} and the other {listing(second)}, which see different "
            "currents, so they cannot be compared. Give both groups one kind of sensor, with "
            f"{option('channels')} if their files have both."
        )
    usual = []
    for own in groups:
        names = Counter(electrode(name) for person in own for name in person.channels)
        usual.append({name for name, count in names.items() if 2 * count > len(own)})
    if len(usual[0] & usual[1]) < SAME_SENSORS * len(usual[0] | usual[1]):
        warn("groups_other_sensors")


def _member(label: str, side: int, person: Person) -> Member:
    return Member(
        label=label, group=side, sensors=person.modality, channels=len(person.channels),
        head=person.head, own_mni=person.own_mni, trials=list(person.trials),
        warnings=list(person.warnings),
    )  # fmt: skip
