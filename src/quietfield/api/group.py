"""A group's analysis: each person's share, then the last step, and the public result."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne

from quietfield.anatomy.atlas import Atlas, Named, template_atlas
from quietfield.anatomy.parcellations import choose_atlas
from quietfield.api.members import Entry, People, entries
from quietfield.base.arrays import Array, digest
from quietfield.base.atomic import PathLike
from quietfield.base.compute import computing
from quietfield.base.errors import InputError, listing, log, require_choice, require_range
from quietfield.base.records import as_dict
from quietfield.core.doubts import collect_doubts, reworded, silenced, warn
from quietfield.group import roll
from quietfield.group.analysis import analyse
from quietfield.group.permutation import Design, require_enough
from quietfield.group.person import Person, bin_edges, summarize
from quietfield.group.places import MOST_SOURCES
from quietfield.prepare.options import Options
from quietfield.prepare.recordings.recording import wrap
from quietfield.prepare.setup import check
from quietfield.read.types import Window
from quietfield.results import folder, group_files
from quietfield.results.group import IN_MNI, GroupFindings, GroupRun, Member
from quietfield.results.privacy import redacted
from quietfield.results.summary import versions

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from nibabel import Nifti1Image

PERMUTATIONS = 1999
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

    def save(self, out: PathLike, *, overwrite: bool = False, report: bool = True) -> None:
        """Write the folder, whole or not at all. `read_result` opens it."""
        with folder.replacing(out, overwrite) as draft:
            group = redacted(self, draft)
            group_files.write(group, draft)
            if report:
                from quietfield.report.group_page import render

                log.info("Drawing the report")
                Path(draft, folder.PAGE).write_text(render(group), encoding="utf-8")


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
    **options: Any,
) -> GroupResult:
    """Test a group for an effect, and find the sources that its people share.

    Args:
        people: A list of averages or epochs, or a dict of them by label. They may differ in
            sensors, head and sampling rate. One who is None or fails is named and left out.
        window: The times to test and to explain, in seconds.
        minus: The same people's other condition, in the same order or by the same labels.
        versus: Other people, to test the difference of the two groups.
        n_sources: None to estimate the number of shared sources.
        seed: One seed gives one result.
        source_space: That of the maps: `volume` for MNI152, or `cortex` for fsaverage5.
        atlas: One in MNI152 or on fsaverage, as in `localize`.
        permutations: How many are drawn, where there are more.
        options: Those of `localize` that describe a recording, such as `channels`, `noise`,
            `head`, `subject` or `trans`. Each is one value for all, or a dict by label.
    """
    last = LastStep(
        window=window, n_sources=n_sources, seed=seed, source_space=source_space, atlas=atlas,
        permutations=permutations,
    )  # fmt: skip
    if unknown := sorted(set(options) - {each.name for each in fields(Options)}):
        raise TypeError(f"localize_group() got an unexpected keyword argument {unknown[0]!r}")
    last.check()
    with collect_doubts(), computing():
        listed, conditions = entries(people, minus, versus, options)
        groups = ["people", "versus"] if versus is not None else ["people"]
        require_enough(*counts(each.group for each in listed), two_groups=versus is not None)
        shares = ((each.label, each.group, _share(each, window)) for each in listed)
        return conclude(shares, last, conditions, groups)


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
) -> GroupResult:
    """The last step. The first group's people come first."""
    atlas = last.check()
    with collect_doubts() as doubts, computing():
        people, sides, left_out = _gathered(shares)
        sizes = counts(sides[label] for label in people)
        why = "".join(
            f" Left out: {listing(who)}: {cause.rstrip('.')}."
            for cause, who in _by_cause(left_out, 3)
        )
        require_enough(*sizes, why, len(groups) > 1)
        for cause, who in _by_cause(left_out, len(left_out)):
            warn("people_left_out", people=who, cause=cause)
        _doubt(people, sides)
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
    )
    return GroupResult(
        found.p_value, found.times, found.time_p_values, found.sources, found.t_map, found.mean_map,
        list(doubts), list(doubts.values()), as_dict(run), found.readings,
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
    left_out |= dict.fromkeys(roll.sums_of_others(people), roll.IS_GRAND)
    return {label: each for label, each in people.items() if label not in left_out}, sides, left_out


def _by_cause(left_out: Mapping[str, str], most: int) -> list[tuple[str, list[str]]]:
    found: dict[str, list[str]] = {}
    for label, cause in left_out.items():
        found.setdefault(cause, []).append(label)
    return list(found.items())[:most]


def _doubt(people: Mapping[str, Person], sides: Mapping[str, int]) -> None:
    """People's own doubts, once for each kind. And two groups that differ in more than people."""
    kinds: dict[str, dict[str, str]] = {}
    for label, person in people.items():
        for diagnostic, text in zip(person.diagnostics, person.warnings, strict=True):
            kinds.setdefault(diagnostic.code, {}).setdefault(label, reworded(diagnostic, text))
    for code, texts in kinds.items():
        warn("people_doubted", people=list(texts), cause=code, first=next(iter(texts.values())))
    setups = [
        Counter(
            (p.modality, round(len(p.channels) ** 0.5 / 2))
            for n, p in people.items()
            if sides[n] == side
        )
        for side in (0, 1)
    ]
    if setups[1] and not set(setups[0]) & set(setups[1]):
        warn("groups_other_sensors")


def _member(label: str, side: int, person: Person) -> Member:
    return Member(
        label=label, group=side, sensors=person.modality, channels=len(person.channels),
        head=person.head, own_mni=person.own_mni, trials=list(person.trials),
        warnings=list(person.warnings),
    )  # fmt: skip
