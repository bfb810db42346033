"""Tests of a group's rhythms: `rhythms_group`, and `localize_group` with dics."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import mne
import numpy as np

from quietfield.anatomy import cortex as cortices
from quietfield.anatomy.atlas import Atlas, Named
from quietfield.api.gathering import admit, described, differ_in_sensors
from quietfield.api.group_options import GroupOptions
from quietfield.api.members import Entry, People, PerPerson, entries, hypothesis_of
from quietfield.api.rhythm_result import USUAL_KINDS
from quietfield.base.arrays import Array
from quietfield.base.atomic import PathLike
from quietfield.base.compute import computing
from quietfield.base.errors import InputError, in_python, log, option
from quietfield.base.records import as_dict
from quietfield.core.warning import collect_diagnostics, silenced, warn
from quietfield.group import participants
from quietfield.group.contrasts import Contrast, Contrasts, is_difference
from quietfield.group.design import Design
from quietfield.group.hypothesis import Hypothesis
from quietfield.group.lattice import lattice
from quietfield.group.permutation import PERMUTATIONS, PermutationTest
from quietfield.group.power_effects import find_effects, find_peaks, joined, stacked
from quietfield.group.power_person import PowerPerson, Wanted, summarize_power
from quietfield.methods.fourier import Band
from quietfield.methods.linear.dics import Dics
from quietfield.noise.maxima import FALSE_ALARM_RATE
from quietfield.oscillations.bands import as_bands
from quietfield.prepare.heads.choice import HeadLike
from quietfield.prepare.options import Options, among
from quietfield.prepare.recordings.recording import seconds
from quietfield.prepare.setup import check
from quietfield.read.types import Data, MontageLike, Reject, Trans, Window
from quietfield.results import group_files, group_rhythm_files
from quietfield.results.folder import PAGE, replacing
from quietfield.results.group_rhythms import GroupRhythmFindings, RhythmGroupRun
from quietfield.results.privacy import redacted

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from nibabel import Nifti1Image
    from pandas import DataFrame

Run = tuple[str, str, PowerPerson | str]  # person, recording, and its summary or why it failed
LIKE_PIECES = 1.1  # log powers are comparable if segment lengths differ by at most this ratio


class GroupRhythms(GroupRhythmFindings):
    __doc__ = GroupRhythmFindings.__doc__

    def to_nifti(self, map: str = "t", contrast: str | None = None) -> Nifti1Image:
        """The map of a dics analysis as a NIfTI image in MNI152.

        Args:
            map: `t` for the t map, `corrected` for t in significant clusters only, or `mean` in dB.
            contrast: The contrast's name, if several were tested.
        """
        return group_files.as_image(self, self._map(map, contrast))

    def to_stc(self, map: str = "t", contrast: str | None = None) -> mne.SourceEstimate:
        """The map on fsaverage's ico-5 vertices. The arguments are those of `to_nifti`."""
        values = self._map(map, contrast, "cortex").values[:, None]
        vertices = [np.arange(cortices.TEMPLATE_SIZE)] * 2
        return mne.SourceEstimate(values, vertices, 0.0, 1e-3, cortices.TEMPLATE)

    def plot_summary(self, columns: int = 2) -> Figure:
        """Plot a figure for a paper: the clearest effects, and each person's values.

        It is 180 mm wide for two of a journal's `columns`, or 85 mm for one.
        """
        from quietfield.report import summary

        return summary.figure(summary.of_group_rhythms(self), columns)

    def plot_surface(self, band: str | None = None, contrast: str | None = None) -> Figure:
        """Plot the effect on a band's power on the cortex, within its significant clusters.

        If there are none, the whole effect is shown. The default band has the smallest p-value.
        """
        from quietfield.report.group_rhythm_figures import surface_plate
        from quietfield.report.sheet import sheet

        return sheet([surface_plate(self, band, contrast)])

    def plot_time_frequency(self, area: str | None = None, contrast: str | None = None) -> Figure:
        """Plot the time-frequency effect in one area, with significant clusters outlined.

        The default area is the one in which the effect peaks.
        """
        from quietfield.report.group_rhythm_figures import time_frequency_plate
        from quietfield.report.sheet import sheet

        plate = time_frequency_plate(self, area, contrast)
        return sheet([plate], plate.width)

    def plot_network(self, kind: str = "wpli", contrast: str | None = None) -> Figure:
        """Plot the strongest edges of the significant clusters, and the effect on all edges."""
        from quietfield.report.group_rhythm_figures import network_plates
        from quietfield.report.sheet import sheet

        return sheet(network_plates(self, kind, contrast))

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
            group_rhythm_files.write(group, draft)
            if report:
                from quietfield.report.group_rhythm_page import render

                log.info("Drawing the report")
                (draft / PAGE).write_text(render(group), encoding="utf-8")
            if figure:
                from quietfield.report import summary

                summary.write(summary.of_group_rhythms(group), draft)


def rhythms_group(
    people: People,
    window: Window = (None, None),
    *,
    minus: People | None = None,
    versus: People | None = None,
    contrast: Contrast | None = None,
    covariates: DataFrame | PathLike | None = None,
    effect: str | None = None,
    nuisance: Sequence[str] | None = None,
    bands: Mapping[str, Band] | None = None,
    relative: bool = False,
    connectivity: str | Sequence[str] = USUAL_KINDS,
    band: str | Band | None = None,
    false_alarm_rate: float = FALSE_ALARM_RATE,
    seed: int = 0,
    source_space: str = "cortex",
    spacing: float = 0.005,
    atlas: PathLike | None = None,
    permutations: int = PERMUTATIONS,
    noise: PerPerson[Window | Data | None] = None,
    head: PerPerson[HeadLike] = None,
    channels: PerPerson[str | Sequence[str] | None] = None,
    trans: PerPerson[Trans] = None,
    baseline: PerPerson[Window | str | None] = "auto",
    montage: PerPerson[MontageLike] = None,
    subject: PerPerson[str | None] = None,
    subjects_dir: PerPerson[PathLike | None] = None,
    reject: PerPerson[Reject] = "auto",
    artifacts: PerPerson[str | None] = "auto",
) -> GroupRhythms:
    """Test a group for effects on band power, time-frequency power and connectivity by area.

    The design and the keywords that are not listed here are those of `localize_group`. A single
    condition is compared with its baseline, or with the recording that is given as `noise`. Without
    either, only an effect between people can be tested.

    Args:
        people: A list of Raw or Epochs, or a dict of them by label. With `contrast`, each person is
            a dict of those by condition, or Epochs that contain all conditions.
        window: The times to use, in seconds, within each recording or each epoch. If it includes
            time 0, band power and connectivity are measured after time 0.
        bands: Frequency ranges in Hz by name, as in `rhythms`.
        relative: Whether to test each band's share of the broadband power.
        connectivity: The measures to test: any of `wpli`, `envelope` and `imcoh`, or none.
        band: The band for connectivity, as a name or two frequencies in Hz. The default is alpha.
            If `bands` is not given, power is tested only in this band, which makes the test more
            sensitive.
        source_space: `cortex`, or `volume` to include the cerebellum and the deep nuclei.
        spacing: The spacing of the source space, in metres.
    """
    options = {k: v for k, v in among(locals()).items() if k not in ("window", "minus", "seed")}
    named = None if bands is None else as_bands(bands)
    kinds = [connectivity] if isinstance(connectivity, str) else connectivity
    wanted = Wanted.for_areas(named, band, kinds, relative)
    with collect_diagnostics(), computing():
        listed, contrasts = entries(people, minus, versus, contrast, options, for_power=True)
        settings = GroupOptions(
            window=window, seed=seed, source_space=source_space, permutations=permutations,
            false_alarm_rate=false_alarm_rate,
        )  # fmt: skip
        settings.check(for_power=True)
        hypothesis = hypothesis_of(
            listed, contrasts, false_alarm_rate, covariates, effect, nuisance
        )
        return from_entries(listed, settings, hypothesis, wanted)


def for_method(method: object) -> Wanted:
    """What `localize_group` measures with that method."""
    method = Dics() if isinstance(method, str) and method == Dics.name else method
    if not isinstance(method, Dics):
        raise InputError(
            "A group's evoked responses are fitted by a model of their own. Leave out "
            "method, or give qf.Dics(band=...) to test a rhythm's power."
        )
    return Wanted.for_dics(method)


def needs_reference(contrasts: Contrasts) -> bool:
    """Whether any contrast's weights do not sum to 0, so that it needs a baseline."""
    return not all(map(is_difference, contrasts.matrix))


def from_entries(
    listed: Sequence[Entry], settings: GroupOptions, hypothesis: Hypothesis, wanted: Wanted
) -> GroupRhythms:
    seconds(settings.window, "window", 0, 0)
    if wanted.dics and wanted.dics.false_alarm_rate != FALSE_ALARM_RATE:
        settings = replace(settings, false_alarm_rate=wanted.dics.false_alarm_rate)

    def summary(entry: Entry) -> PowerPerson | str:
        log.info("Preparing %s", entry.label)
        options = Options(window=settings.window, **entry.options)
        check(options)
        try:
            with silenced():
                referred = needs_reference(hypothesis.contrasts)
                return summarize_power(entry.recordings(), options, wanted, referred)
        except InputError as error:
            return str(error)

    runs = ((each.person, each.label, each.cause or summary(each)) for each in listed)
    return conclude_power(runs, settings, hypothesis, wanted)


def _gathered(runs: Iterable[Run]) -> tuple[dict[str, PowerPerson], dict[str, str]]:
    """The included people with their runs joined, and the reason for each excluded recording."""
    listed = list(runs)
    counts = Counter(person for person, _, _ in listed)
    names = [who if counts[who] == 1 else f"{who} ({name})" for who, name, _ in listed]
    everything = {name: own for name, (_, _, own) in zip(names, listed, strict=True)}
    left_out = {name: own for name, own in everything.items() if isinstance(own, str)}
    good = {name: own for name, own in everything.items() if not isinstance(own, str)}
    references = Counter(own.reference for own in good.values())
    usual = max(references, key=references.__getitem__, default=None)
    for name in [name for name, own in good.items() if own.reference != usual]:
        own = good.pop(name).reference or "nothing"
        left_out[name] = (
            f"it would be compared with {own}, and the others with {usual or 'nothing'}"
        )
    participants.require_each_once(good)
    left_out |= participants.in_other_units(good)
    people: dict[str, list[PowerPerson]] = {}
    for name, (person, _, _) in zip(names, listed, strict=True):
        if name not in left_out:
            people.setdefault(person, []).append(good[name])
    return {label: joined(own) for label, own in people.items()}, left_out


def _with_reference(
    contrasts: Contrasts, people: Sequence[PowerPerson], design: Design
) -> tuple[list[str], dict[str, Array]]:
    """The conditions and each contrast's weights, with baselines added so that all sum to 0."""
    conditions, reference = list(contrasts.conditions), people[0].reference
    weights = dict(zip(contrasts.names, contrasts.matrix, strict=True))
    for name, own in weights.items():
        if is_difference(own):  # make rounded weights, such as 0.33, sum to exactly 0
            weights[name] = own - own.sum() * np.abs(own) / np.abs(own).sum()
    differ = differ_in_sensors(people, design)
    if reference is None and needs_reference(contrasts):
        _require_comparable(people, design, differ)
    if differ:
        warn("rhythms_other_sensors")
    if reference is None:
        return conditions, weights
    names = ["the noise" if reference in conditions else reference]
    if reference == "baseline" and conditions != ["response"]:
        names = [f"baseline of {name}" for name in conditions]
    for name, own in weights.items():
        opposite = 0.0 - (own if reference == "baseline" else own.sum(keepdims=True))
        weights[name] = np.append(own, np.zeros(len(names)) if is_difference(own) else opposite)
    return conditions + names, weights


def _require_comparable(people: Sequence[PowerPerson], design: Design, differ: bool) -> None:
    """Without a baseline, require an effect between people who were all measured alike."""
    if design.effect is None:
        raise InputError(
            "Power is never zero, so one condition with no baseline cannot be tested. Give another "
            f"condition with {option('minus')} or {option('contrast')}, other people with "
            f"{option('versus')}, a covariate with {option('effect')}, or "
            + in_python("epochs that start before their event.", f"events with {option('event')}.")
        )
    if differ:
        raise InputError(
            "The groups were recorded with different sensors, so their power would differ with no "
            "difference in the brain. Give both the same channels, or compare a change of power."
        )
    shortest, longest = np.percentile([person.piece for person in people], [0, 100])
    if longest > LIKE_PIECES * shortest:
        raise InputError(
            f"People's epochs or unbroken stretches last from {shortest:.3g} to {longest:.3g} s, "
            "and log power depends on that length. Cut all to the same length."
        )


def conclude_power(
    runs: Iterable[Run],
    settings: GroupOptions,
    hypothesis: Hypothesis,
    wanted: Wanted,
    command: str | None = None,
    inputs: list[str] | None = None,
) -> GroupRhythms:
    """The group's result, from the summary of each recording."""
    atlas, rate = settings.check(for_power=True), settings.false_alarm_rate
    with collect_diagnostics() as diagnostics, computing():
        people, left_out = _gathered(runs)
        design, everyone = admit(people, left_out, hypothesis, rate), list(people.values())
        conditions, weights = _with_reference(hypothesis.contrasts, everyone, design)
        measures, layout, lacking = stacked(everyone)
        if lacking:
            warn("measures_not_shared", measures=lacking)
        log.info("Testing the group")
        test = PermutationTest.of(design, settings.permutations, settings.seed, rate)
        baseline = everyone[0].processing.baseline_ms
        found = find_effects(measures, layout, weights, test, baseline and baseline[1] / 1e3)
        peaks = []
        for index, cluster in enumerate(found.clusters if layout is None else ()):
            values = np.tensordot(measures[0].values, weights[cluster.contrast], (1, 0))
            is_ratio = is_difference(weights[cluster.contrast])
            peaks += find_peaks(cluster, index, values, design, settings.seed, is_ratio)
    windows = [person.active for person in everyone if person.active]
    first, last = 1e3 * np.median(windows or [(0, 0)], axis=0)
    run = RhythmGroupRun(
        **described(people, left_out, hypothesis, test),
        conditions=conditions,
        seed=int(settings.seed),
        source_space=settings.source_space,
        test=found.record,
        contrasts={name: own.tolist() for name, own in weights.items()},
        p_values={name: min(own.values()) for name, own in found.p_values.items()},
        measure_p_values=found.p_values,
        cluster_threshold=found.threshold,
        window_ms=(float(first), float(last)) if windows else None,
        piece_s=float(np.median([person.piece for person in everyone])),
        regularization=wanted.dics.regularization if wanted.dics else None,
        command=command,
        inputs=inputs,
    )
    places = [atlas.place(source._as_dipole) for source, _ in peaks]
    return GroupRhythms(
        p_value=min(run.p_values.values()),
        clusters=found.clusters,
        sources=[source for source, _ in peaks],
        warnings=list(diagnostics),
        diagnostics=list(diagnostics.values()),
        run=as_dict(run),
        _measures=measures,
        _effects=found.sizes,
        _t_values=found.t_values,
        _layout=layout
        and replace(layout, atlas=""),  # `_named` holds the title, where it is redacted
        _named=Named(layout.atlas if layout else atlas.title, False, places),
        _grid_areas={} if layout else _grid_areas(atlas),
        _own_points=np.array([points for _, points in peaks], int).reshape(-1, len(people)),
    )


def _grid_areas(atlas: Atlas) -> dict[str, Array]:
    """For each area, the indices of the group's grid points that lie nearest to its points."""
    from scipy.spatial import KDTree

    tree = KDTree(lattice().points)
    return {name: np.unique(tree.query(own)[1]) for name, own in atlas.parcels().items()}
