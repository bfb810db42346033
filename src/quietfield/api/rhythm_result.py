"""`Rhythms`: the areas' signals, and the measures, files and figures that are made from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from quietfield.anatomy.places import Place
from quietfield.api.time_frequency import Numbers, as_mne, info_of
from quietfield.base.atomic import PathLike
from quietfield.base.compute import computing
from quietfield.base.errors import InputError, listing, log, require_choice
from quietfield.base.records import as_dict
from quietfield.core.warning import Diagnostics, collect_diagnostics
from quietfield.methods.fourier import Band
from quietfield.oscillations import analysis, wavelets
from quietfield.oscillations.analysis import Plan
from quietfield.oscillations.areas import Areas
from quietfield.oscillations.connectivity import KINDS
from quietfield.oscillations.signals import extract, without_artefacts
from quietfield.prepare.recordings.recording import Recording, wrap
from quietfield.read.files import quiet_mne
from quietfield.read.types import Window
from quietfield.results import rhythm_files
from quietfield.results import rhythms as rows
from quietfield.results.filters import Filters
from quietfield.results.folder import PAGE, replacing
from quietfield.results.privacy import redacted
from quietfield.results.rhythms import RhythmFindings, RhythmRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from mne_connectivity import Connectivity

USUAL_KINDS = ("wpli", "envelope")


class Rhythms(RhythmFindings):
    __doc__ = RhythmFindings.__doc__

    def table(self) -> list[dict[str, Any]]:
        """A row for each `area` and `band`, with `power_nam2` (in nAm²) and `relative_power`."""
        return rows.power_rows(self)

    def peaks(self) -> list[dict[str, Any]]:
        """A row for each area: its spectrum's highest peak, and its aperiodic part.

        FOOOF fits the spectrum from 2 to 40 Hz. `peak_hz` is None where no peak stands 2 dB above
        the aperiodic part, and `r_squared` says how well the model fits.
        """
        return rows.peak_rows(self)

    def resolution(self) -> list[dict[str, Any]]:
        """A row for each area: its centre, and how well these sensors resolve it.

        The values assume that all of the cortex is equally active. `own_share` is the share of the
        area's measured power that comes from the area itself. `inseparable_from` lists the areas
        whose signals correlate with its own by 0.8 or more through leakage alone.
        """
        return rows.resolution_rows(self)

    def places(self) -> list[Place]:
        """For each of `bands`, the area with the most relative power.

        A place's `areas` also list those that the sensors cannot separate from it.
        """
        found = []
        for band in self.bands:
            power = self.power(band, relative=True)
            order = np.argsort(-power)
            members = order[~self._areas.separable[order[0], order]]
            found.append(Place(self.names[order[0]], None, [self.names[n] for n in members]))
        return found

    def spectrum(self) -> mne.time_frequency.SpectrumArray:
        """Each area's power spectral density in (A·m)²/Hz, by Welch's method with 2 s windows."""
        spectra, info = self._spectra, info_of(self.names, self._signals.sfreq)
        with quiet_mne():
            return mne.time_frequency.SpectrumArray(
                spectra.density.copy(), info, spectra.frequencies.copy()
            )

    def time_frequency(
        self,
        kind: str = "induced",
        *,
        freqs: Numbers = None,
        n_cycles: Numbers = None,
        baseline: Window | str | None = "auto",
    ) -> mne.time_frequency.AverageTFRArray:
        """Each area's power in dB against the baseline, or its phase locking, by Morlet wavelets.

        Times at which a wavelet reaches past the epochs' ends are left out. A continuous recording
        gives a spectrogram, with a column for each segment, in dB against its mean over time.

        Args:
            kind: `induced` is the power of the trials minus their average, `evoked` that of the
                average, and `total` that of the trials. `phase-locking` lies between 0 and 1.
            freqs: In Hz. By default each frequency from 4 Hz up whose wavelet fits the epochs.
            n_cycles: One number, or one for each frequency. By default half the frequency, or fewer
                in short epochs, limited to between 3 and 7.
            baseline: (tmin, tmax) in seconds, or None for the power itself. `auto` is the time
                before 0, or the whole epoch if there is none.
        """
        with computing():
            found = wavelets.time_frequency(
                self._signals, self.broadband, kind, freqs, n_cycles, baseline
            )
        return as_mne(self.names, self._signals, found)

    def connectivity(self, kind: str = "wpli", band: str | Band = "alpha") -> Connectivity:
        """The connectivity between all areas. `get_data("dense")` gives the full matrix.

        Leakage between areas makes many of these values large. `edges` and `bundles` test them.

        Args:
            kind: `envelope` for the envelope correlation with pairwise orthogonalisation, `wpli`
                for the weighted phase lag index, or `imcoh` for imaginary coherence, which is
                positive if the row's area leads the column's.
            band: A band's name, or two frequencies in Hz.
        """
        values = self._matrix(kind, band)
        from mne_connectivity import Connectivity

        return Connectivity(
            values.flatten(),
            n_nodes=len(values),
            names=self.names,
            method=kind,
            n_epochs_used=len(self._signals.values),
            band_hz=list(self._band(band)),
        )

    def edges(self, kind: str = "wpli", band: str | Band = "alpha") -> list[dict[str, Any]]:
        """A row for each pair of areas, with its `value`, `p_value` and `bundle`.

        The p-value is corrected over all edges of this kind and band. Its null hypothesis is that
        independent sources leak into the areas. A pair that is not `separable` has a p-value of 1.
        `bundle` is None for an edge that is in none of `bundles`.
        """
        return rows.edge_rows(self, kind, band)

    def bundles(self, kind: str = "wpli", band: str | Band = "alpha") -> list[dict[str, Any]]:
        """A row for each connection that leakage cannot explain, the strongest first.

        Leakage copies one true connection onto many edges. A bundle groups its significant edges
        with every other edge on which it may lie. `area_1` and `area_2` are where its two sources
        fit best, and `candidates_1` and `candidates_2` list all areas in which they may lie. If
        there are too many candidates, `placed` is false, and the two areas are those of the
        strongest edge.
        """
        return rows.bundle_rows(self, kind, band)

    def signals(self) -> mne.EpochsArray:
        """The areas' signals in A·m, with an epoch for each trial or segment that was used."""
        signals = self._signals
        labels = signals.conditions or ["segment"] * len(signals.values)
        codes = {name: code for code, name in enumerate(dict.fromkeys(labels), 1)}
        starts = signals.numbers * signals.values.shape[2]
        if signals.onsets is not None:
            starts = np.rint(signals.onsets * signals.sfreq).astype(int)
        events = np.column_stack([starts, 0 * starts, [codes[name] for name in labels]])
        info = info_of(self.names, signals.sfreq)
        with quiet_mne():
            made = mne.EpochsArray(signals.values.astype(float), info, events, 0.0, codes)
            return made.shift_time(signals.first_time, relative=False)

    def select(self, condition: str | Sequence[str]) -> Rhythms:
        """The trials of one or more events, by their names or tags as in MNE."""
        known = dict.fromkeys(self._signals.conditions, 0)
        asked = [condition] if isinstance(condition, str) else [str(each) for each in condition]
        found = [mne.event.match_event_names(known, [own], on_missing="ignore") for own in asked]
        if not (asked and all(found)):
            raise InputError(
                f"No trial has the event {listing(asked)}. The events are: {listing(known)}."
            )
        chosen = np.isin(self._signals.conditions, [name for own in found for name in own])
        return replace(self, _signals=self._signals.take(np.flatnonzero(chosen)))

    def apply(
        self, data: mne.BaseEpochs | mne.io.BaseRaw, window: Window = (None, None)
    ) -> Rhythms:
        """The rhythms of another recording with the same channels, through the same filters.

        Use it to compare conditions, so that a difference cannot come from the filters.
        """
        with collect_diagnostics() as diagnostics, computing():
            run = replace(self._run, command=None, files=None)
            plan = planned_like(wrap(data), window, self, run)
            return through_filters(
                plan, self._filters, self._areas, run, conditions_of(data), diagnostics
            )

    def save(
        self,
        folder: PathLike,
        *,
        overwrite: bool = False,
        report: bool = True,
        figure: bool = False,
        connectivity: str | Sequence[str] = USUAL_KINDS,
        band: str | Band | None = None,
    ) -> None:
        """Write the signals, the tables and the page, whole or not at all.

        The tables of edges and the page show the given `connectivity` measures in one `band`, by
        default alpha. `read_result` opens the folder again, and can compute any other measure.
        `figure` also writes the summary figure, in both widths, as PDF and PNG.
        """
        kinds = [connectivity] if isinstance(connectivity, str) else [*dict.fromkeys(connectivity)]
        band = self._usual_band if band is None else band
        self._band(band)
        for kind in kinds:
            require_choice("kind of connectivity", kind, KINDS)
        with replacing(folder, overwrite) as draft:
            shown = redacted(self, draft)
            # Reuse the measures that are already computed.
            vars(shown).update(vars(self) | vars(shown))
            rhythm_files.write(shown, draft, kinds, band)
            if report:
                from quietfield.report.rhythm_page import render

                log.info("Drawing the report")
                (draft / PAGE).write_text(render(shown, kinds, band), encoding="utf-8")
            if figure:
                from quietfield.report import summary

                summary.write(summary.of_rhythms(shown, kinds, band), draft)

    def plot_summary(
        self, columns: int = 2, *, kind: str = "wpli", band: str | Band | None = None
    ) -> Figure:
        """Plot a figure for a paper: a band's power, the spectra, and one `kind` of network.

        It is 180 mm wide for two of a journal's `columns`, or 85 mm for one. The default band
        is alpha.
        """
        from quietfield.report import summary

        band = self._usual_band if band is None else band
        return summary.figure(summary.of_rhythms(self, [kind], band), columns)

    def plot_surface(self, band: str | Band = "alpha", relative: bool = True) -> Figure:
        """Plot a band's power on the template's inflated cortex."""
        from quietfield.report.rhythm_figures import power_plate
        from quietfield.report.sheet import sheet

        return sheet([power_plate(self, band, relative)])

    def plot_network(self, kind: str = "wpli", band: str | Band = "alpha") -> Figure:
        """Plot the significant edges by bundle, in a top and a side view, and the full matrix."""
        from quietfield.report.rhythm_figures import network_plates
        from quietfield.report.sheet import sheet

        return sheet(network_plates(self, kind, band))


def kinds_of(typed: Sequence[str] | None) -> tuple[str, ...]:
    """The kinds of connectivity that were typed in a command or a study, or the usual ones."""
    asked = dict.fromkeys(kind.lower() for kind in typed or USUAL_KINDS)
    return tuple(kind for kind in asked if kind != "none")


def conditions_of(data: object) -> list[str]:
    """The event's name for each epoch, or none for a continuous recording."""
    if not isinstance(data, mne.BaseEpochs):
        return []
    with quiet_mne():  # loading may reject trials, and the events must follow
        events = data.events if data.preload else data.copy().drop_bad().events
    names = {code: name for name, code in data.event_id.items()}
    return [names.get(code, str(code)) for code in events[:, 2].tolist()]


def planned_like(
    recording: Recording, window: Window, like: Plan | RhythmFindings, run: RhythmRun
) -> Plan:
    """Another recording's segments after artefact rejection, for the same bands and channels."""
    segments = Plan.of(recording, window, like.bands, usual=False).segments
    analysis.coverage(segments).require(like.broadband)
    segments = segments.screened(run.channels, run.options.get("reject", "auto"))
    return Plan(segments, like.bands, like.broadband)


def through_filters(
    plan: Plan,
    filters: Filters,
    areas: Areas,
    run: RhythmRun,
    conditions: list[str],
    diagnostics: Diagnostics,
) -> Rhythms:
    """The result of applying the areas' filters to the planned segments."""
    log.info("Reading the areas' signals")
    segments, recording = plan.segments, plan.segments.recording
    signals = extract(segments, filters.apply, plan.broadband[1], conditions)
    if run.options.get("reject", "auto") == "auto":
        signals = without_artefacts(signals, plan.broadband, segments.noun)
    covered = replace(analysis.coverage(segments), duration=signals.duration)
    for band in plan.bands.values():
        covered.require(band)
    run = replace(
        run,
        sfreq_hz=recording.sfreq,
        passband_hz=covered.passband,
        segments=segments.total,
        left_out=np.setdiff1d(np.arange(segments.total), signals.numbers).tolist(),
    )
    return Rhythms(
        bands=plan.bands,
        broadband=plan.broadband,
        warnings=list(diagnostics),
        diagnostics=list(diagnostics.values()),
        run=as_dict(run),
        _areas=areas,
        _signals=signals,
        _filters=filters,
    )
