"""`localize_group` and its result."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import mne

from quietfield.anatomy.atlas import Named
from quietfield.api.gathering import Summary, described, gather, pooled
from quietfield.api.group_options import GroupOptions
from quietfield.api.group_rhythms import for_method, from_entries
from quietfield.api.members import Entry, People, PerPerson, entries, hypothesis_of
from quietfield.base.atomic import PathLike
from quietfield.base.compute import computing
from quietfield.base.errors import InputError, log
from quietfield.base.records import as_dict
from quietfield.core.site import Site
from quietfield.core.warning import collect_diagnostics, silenced
from quietfield.group.analysis import analyse
from quietfield.group.contrasts import Contrast
from quietfield.group.hypothesis import Hypothesis
from quietfield.group.permutation import PERMUTATIONS, PermutationTest
from quietfield.group.person import Person, bin_edges, summarize
from quietfield.methods.linear.dics import Dics
from quietfield.noise.maxima import FALSE_ALARM_RATE
from quietfield.noise.model import NoiseModel
from quietfield.prepare.heads.choice import HeadLike
from quietfield.prepare.options import Options, among
from quietfield.prepare.recordings.recording import seconds
from quietfield.prepare.setup import check
from quietfield.prepare.sites import in_mni152
from quietfield.read.types import Data, MontageLike, Reject, Trans, Window
from quietfield.results import group_files
from quietfield.results.folder import PAGE, replacing
from quietfield.results.group import GroupFindings, GroupRun
from quietfield.results.privacy import redacted

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from nibabel import Nifti1Image
    from pandas import DataFrame


class GroupResult(GroupFindings):
    __doc__ = GroupFindings.__doc__

    def _repr_html_(self) -> str:
        from quietfield.report.group_page import compact_view

        return compact_view(self)

    def to_nifti(self, map: str = "t", contrast: str | None = None) -> Nifti1Image:
        """The group's map as a NIfTI image in MNI152.

        Args:
            map: `t` for the t map, `corrected` for t only where it passes its threshold, or `mean`.
            contrast: The contrast's name, if several were tested.
        """
        return group_files.nifti(self, map, contrast)

    def to_stc(self, map: str = "t", contrast: str | None = None) -> mne.SourceEstimate:
        """The group's map on fsaverage's ico-5 vertices. The arguments are those of `to_nifti`."""
        return group_files.source_estimate(self, map, contrast)

    def plot_surface(self, time: float | None = None, contrast: str | None = None) -> Figure:
        """Plot the effect's current and the sources on inflated hemispheres.

        It is shown at `time`, in seconds, or by default over the times of the significant clusters.
        """
        from quietfield.report.group_figures import surface_plate
        from quietfield.report.sheet import sheet

        return sheet([surface_plate(self, time, contrast)])

    def plot_summary(self, columns: int = 2) -> Figure:
        """Plot a figure for a paper: each effect on the cortex, beside its source's waveforms.

        It is 180 mm wide for two of a journal's `columns`, or 85 mm for one.
        """
        from quietfield.report import summary

        return summary.figure(summary.of_group(self), columns)

    def plot_clusters(self) -> Figure:
        """Plot each effect beside its source's waveforms. This is `plot_summary` in two columns."""
        return self.plot_summary()

    def plot_time_courses(self) -> Figure:
        """Plot each source's mean time course in each condition, with its 95 % band over people."""
        from quietfield.report.chart import figure
        from quietfield.report.group_figures import courses

        return figure(courses(self), 2)

    def save(
        self,
        folder: PathLike,
        *,
        overwrite: bool = False,
        report: bool = True,
        figure: bool = False,
    ) -> None:
        """Write the folder, whole or not at all. `read_result` opens it.

        `figure` also writes the summary figure, in both widths, as PDF and PNG.
        """
        with replacing(folder, overwrite) as draft:
            group = redacted(self, draft)
            group_files.write(group, draft)
            if report:
                from quietfield.report.group_page import render

                log.info("Drawing the report")
                (draft / PAGE).write_text(render(group), encoding="utf-8")
            if figure:
                from quietfield.report import summary

                summary.write(summary.of_group(group), draft)


_FOR_ALL = {"minus", *(each.name for each in fields(GroupOptions))}


def localize_group(
    people: People,
    window: Window = (None, None),
    *,
    method: Dics | None = None,
    minus: People | None = None,
    versus: People | None = None,
    contrast: Contrast | None = None,
    covariates: DataFrame | PathLike | None = None,
    effect: str | None = None,
    nuisance: Sequence[str] | None = None,
    n_sources: int | None = None,
    sites: Site | Sequence[Site] | None = None,
    false_alarm_rate: float = FALSE_ALARM_RATE,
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
) -> GroupResult | Any:
    """Test a group for an effect, and find the sources that its people share.

    The keywords from `noise` on describe a recording, as in `localize`. Each is one value for
    everyone, or a dict by label. There is no `spacing` or `exact_head`, because a group uses a
    fixed grid in MNI152 and always allows for differences between people's heads.

    Args:
        people: A list of Evoked or Epochs, or a dict of them by label. They may differ in sensors,
            head and sampling rate. A person whose data are None or unusable is left out, with a
            warning. Labels that differ only in a run or a session, such as `s1_run-2`, are one
            person.
        window: The times to test and to explain, in seconds. None means that end of the times that
            everyone's data cover.
        method: None for evoked responses. `qf.Dics(band=(8, 12))` tests that band's log power in
            epochs or continuous recordings. A single condition is then compared with its baseline,
            or with the recording that is given as `noise`.
        minus: The same people's other condition, in the same order or with the same labels, for a
            paired test.
        versus: Other people, to test the difference between the two groups.
        contrast: Weights by condition, such as `{"faces": 1, "cars": -1}`, a formula such as
            `"faces - cars"`, or a dict of several contrasts by name. Each person is then a list of
            Evoked, a dict by condition, or Epochs. All contrasts share one set of sources.
        covariates: A DataFrame that is indexed by people's labels, or the path of a table such as
            `participants.tsv`. A column of text is a categorical factor.
        effect: The column of `covariates` to test. Without it, the difference from `versus` is
            tested, or else the mean.
        nuisance: The columns to control for. By default, all but `effect`.
        n_sources: None estimates the sources of each significant cluster. A number fits that many
            sources to the whole window, whatever the test finds.
        sites: Shared sources at given positions in MNI152, which are fitted to the whole window.
            They come first in the result's `sources`. `n_sources` then counts the additional free
            sources.
        false_alarm_rate: The family-wise error rate: the chance of any significant cluster if no
            contrast has an effect.
        seed: The random seed. The same seed gives the same result.
        source_space: Where the maps lie: `volume` for MNI152, or `cortex` for fsaverage5.
        atlas: An atlas in MNI152 or on fsaverage, as in `localize`.
        permutations: The number of random permutations, at most 50,000. If fewer exist, all are
            used.

    Returns:
        A `GroupResult`, or with `method=qf.Dics(...)` a `GroupRhythms`.
    """
    options = {key: value for key, value in among(locals()).items() if key not in _FOR_ALL}
    with collect_diagnostics(), computing():
        wanted = None if method is None else for_method(method)
        listed, contrasts = entries(people, minus, versus, contrast, options, wanted is not None)
        if wanted is None:
            window = seconds(window, "window of a group", *_shared_times(listed))
        settings = GroupOptions(
            window=window, n_sources=n_sources, seed=seed, source_space=source_space, atlas=atlas,
            permutations=permutations, false_alarm_rate=false_alarm_rate, sites=sites,
        )  # fmt: skip
        settings.check(for_power=wanted is not None)
        hypothesis = hypothesis_of(
            listed, contrasts, false_alarm_rate, covariates, effect, nuisance
        )
        if wanted is not None:
            return from_entries(listed, settings, hypothesis, wanted)
        return conclude(_summaries(listed, hypothesis, window), settings, hypothesis)


def _shared_times(listed: Sequence[Entry]) -> tuple[float, float]:
    """The first and the last time that every usable recording covers."""
    times = [data.times for each in listed if each.cause is None for data, _ in each.conditions]
    first = max((own[0] for own in times), default=0.0)
    return float(first), float(min((own[-1] for own in times), default=0.0))


def _summaries(
    listed: Iterable[Entry], hypothesis: Hypothesis, window: Window
) -> Iterator[Summary]:
    people: dict[str, list[Entry]] = {}
    for entry in listed:
        people.setdefault(entry.person, []).append(entry)
    for label, runs in people.items():
        yield from pooled(label, {run.label: _summary(run, hypothesis, window) for run in runs})


def _summary(entry: Entry, hypothesis: Hypothesis, window: Window) -> Person | str:
    if entry.cause is not None:
        return entry.cause
    log.info("Preparing %s", entry.label)
    options = Options(window=window, **entry.options)
    check(options)
    try:
        with silenced():
            return summarize(entry.recordings(), hypothesis.contrasts.matrix, options)
    except InputError as error:
        return str(error)


def conclude(
    summaries: Iterable[Summary],
    settings: GroupOptions,
    hypothesis: Hypothesis,
    command: str | None = None,
    inputs: list[str] | None = None,
) -> GroupResult:
    """The group's result, from everyone's summary."""
    atlas = settings.check()
    contrasts, rate = hypothesis.contrasts, settings.false_alarm_rate
    edges = bin_edges(settings.window)
    with collect_diagnostics() as diagnostics, computing():
        people, left_out, design = gather(summaries, hypothesis, rate)
        test = PermutationTest.of(design, settings.permutations, settings.seed, rate)
        places = group_files.map_places(settings.source_space)
        found = analyse(
            list(people.values()), contrasts, test, edges, places, atlas.parcels(),
            settings.n_sources, in_mni152(settings.sites),
        )  # fmt: skip
    run = GroupRun(
        **described(people, left_out, hypothesis, test),
        window_ms=(1e3 * float(edges[0]), 1e3 * float(edges[-1])),
        conditions=list(contrasts.conditions),
        n_sources=settings.n_sources,
        seed=int(settings.seed),
        source_space=settings.source_space,
        test=found.test.record,
        contrasts=dict(zip(contrasts.names, contrasts.matrix.tolist(), strict=True)),
        p_values=dict(zip(contrasts.names, found.test.p_values, strict=True)),
        cluster_threshold=found.test.threshold,
        with_magnitude=found.test.with_magnitude,
        with_whitening=found.test.with_whitening,
        is_blind=found.is_blind,
        command=command,
        inputs=inputs,
    )
    return GroupResult(
        p_value=min(found.test.p_values),
        times=found.times,
        time_p_values=found.test.time_p_values,
        sources=found.sources,
        map=found.maps[0].t,
        mean_map=found.maps[0].mean,
        warnings=list(diagnostics),
        diagnostics=list(diagnostics.values()),
        run=as_dict(run),
        _readings=found.readings,
        _named=Named(atlas.title, False, [atlas.place(source) for source in found.sources]),
        clusters=found.clusters,
        _further_maps=found.maps[1:],
    )
