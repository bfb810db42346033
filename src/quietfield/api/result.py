"""The public `Result`: the findings, with the methods that save, export and plot them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import mne
from numpy.typing import ArrayLike

from quietfield.api.output import write
from quietfield.api.time_frequency import Numbers, at_sources
from quietfield.base.atomic import PathLike
from quietfield.base.errors import InputError
from quietfield.base.storage import recast
from quietfield.read.types import Data, Window
from quietfield.results import amplitudes, courses, estimates, export
from quietfield.results.filters import Filters
from quietfield.results.findings import Findings
from quietfield.results.folder import read_findings, read_summary, replacing
from quietfield.results.privacy import with_subject
from quietfield.results.rows import source_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from nibabel import Nifti1Image


class Result(Findings):
    __doc__ = Findings.__doc__

    def _repr_html_(self) -> str:
        from quietfield.report.page import compact_view

        return compact_view(self)

    def table(self) -> list[dict[str, Any]]:
        """A row for each source, as in `sources.tsv`. A column's name has its unit."""
        return source_rows(self)

    def filters(self, positions: ArrayLike | None = None, frame: str = "head") -> Filters:
        """Spatial filters, whose `apply` gives waveforms for any data with the same channels.

        `lcmv`, `dics` and `minimum-norm` give their own filters. Every other method gives the
        multi-source (least-squares) filter: each waveform is in A·m, and free of the other sources'
        activity.

        Args:
            positions: None gives one filter for each source, along its orientation. Points (n, 3),
                in metres, get three filters each, along x, y and z of the head frame. A
                multi-source filter separates them from each other and from the result's sources. A
                point replaces the nearest source if that is within 30 mm.
            frame: The coordinate frame of `positions`, and of the positions that the filters
                report: `head`, `mri`, `scanner`, `mni` or `mni152`.
        """
        return courses.filters_at(self, positions, frame)

    def time_frequency(
        self,
        epochs: mne.BaseEpochs,
        kind: str = "induced",
        *,
        freqs: Numbers = None,
        n_cycles: Numbers = None,
        baseline: Window | str | None = "auto",
    ) -> mne.time_frequency.AverageTFRArray:
        """Time-frequency power in dB against the baseline, or phase locking, at each source.

        The epochs may be any that have the result's channels, and are passed through `filters()`.
        The other arguments mean what they do in `Rhythms.time_frequency`.
        """
        if not self.sources:
            raise InputError("This result has no source. For areas, use quietfield.rhythms.")
        return at_sources(self, self.filters(), epochs, kind, freqs, n_cycles, baseline)

    def area_time_courses(
        self,
        data: Data,
        mode: str = "anatomy",
        *,
        areas: Sequence[str] | None = None,
        orthogonalize: bool = False,
    ) -> Data:
        """One signed time course for each atlas area, from the method's spatial filters.

        Args:
            data: A Raw, Epochs or Evoked.
            mode: `anatomy` averages the area's points along the cortical normals, with signs that
                do not depend on the data. `peak` takes the point and orientation at which the
                localized data were strongest, so a test on those same data is biased. The channel's
                `loc[:3]` and `loc[3:6]` hold the position and the orientation.
            areas: The names of the areas to keep. By default all.
            orthogonalize: Whether to remove zero-lag correlation between the areas (leakage),
                before an analysis of connectivity.

        Returns:
            An object of the same class as `data`, with a `misc` channel for each area that the head
            model covers. Spans annotated as bad are zero.
        """
        return courses.area_time_courses(self, data, mode, courses.wanted(areas), orthogonalize)

    def amplitudes(
        self, epochs: mne.BaseEpochs, windows: amplitudes.Windows, areas: amplitudes.Areas = None
    ) -> list[dict[str, Any]]:
        """Single-trial amplitudes of the sources or of atlas areas, as the rows of a table.

        Args:
            epochs: Any epochs with the result's channels, so the dipoles of one condition can
                measure another. A trial that was itself localized is measured with dipoles fitted
                to other trials. A trial that the result's `reject` leaves out has `left_out` set,
                and no amplitude.
            windows: (tmin, tmax) in seconds, a list of those, or a dict of them by name. An
                amplitude is the signed mean over its window, minus the baseline.
            areas: None measures the sources, as fixed dipoles fitted jointly to each trial. `all`
                or a list of names measures atlas areas, as `area_time_courses` does in the mode
                `anatomy`.

        Returns:
            A row for each trial, window and source or area, with the epochs' metadata.
        """
        return amplitudes.amplitudes(self, amplitudes.TrialSet.of(epochs), windows, areas)

    def save(
        self,
        folder: PathLike,
        *,
        overwrite: bool = False,
        report: bool = True,
        figure: bool = False,
        mri: PathLike | None = None,
        export: Sequence[str] = (),
    ) -> None:
        """Write the result folder, whole or not at all. `read_result` opens it again.

        Args:
            folder: The folder to write.
            overwrite: Whether to replace earlier output in it.
            report: Whether to write report.html.
            figure: Whether to write the summary figure, in both widths, as PDF and PNG.
            mri: An MRI file on which the report draws the sources.
            export: Extra files for FreeView and neuronavigation: `mask`, `pointset` or `label`.
        """
        with replacing(folder, overwrite) as draft:
            write(
                [self], draft, report, figure, mri, [export] if isinstance(export, str) else export
            )

    def to_dipoles(self) -> list[mne.Dipole]:
        """An mne.Dipole for each source; for `moving-dipole`, one with the accepted samples."""
        return export.dipoles(self)

    def to_stc(
        self,
        *,
        vector: bool = False,
        signed: bool = False,
        subject: str | None = None,
        map: str | None = None,
    ) -> estimates.SourceEstimate:
        """The map as an MNE source estimate.

        Args:
            vector: Whether to give minimum norm's currents along x, y and z of the head frame, in
                A·m.
            signed: Whether to give minimum norm's map along the cortex's outward normals.
            subject: `fsaverage` morphs a map on a cortex to that subject's ico-5 vertices.
            map: The name of one of `other_maps`, in place of the method's own map.
        """
        return estimates.source_estimate(self, vector, signed, subject, map)

    def to_source_space(self) -> mne.SourceSpaces:
        """The map's points as an MNE source space, for a map made without a forward solution."""
        return estimates.source_space(self)

    def to_nifti(self, mri: PathLike | None = None, *, map: str | None = None) -> Nifti1Image:
        """A volume map as a NIfTI image.

        The image is in the scanner frame of `mri` or of the subject's MRI, and otherwise in MNI152.
        `map` names one of `other_maps`, in place of the method's own map.
        """
        return export.nifti(self, mri, map)

    def plot_summary(self, columns: int = 2) -> Figure:
        """Plot a figure for a paper: the sources on the brain, their time courses, and the field.

        It is 180 mm wide for two of a journal's `columns`, or 85 mm for one.
        """
        from quietfield.report import summary

        return summary.figure(summary.of_result(self, None), columns)

    def plot(self, mri: PathLike | None = None) -> Figure:
        """Plot slices through each source, on the subject's MRI or else on the MNI152 template."""
        from quietfield.report.brain import plot_sources

        return plot_sources(self, mri)

    def plot_surface(self, time: float | None = None) -> Figure:
        """Plot the map and the sources on inflated hemispheres.

        They are shown at `time`, in seconds, or by default over the whole window.
        """
        from quietfield.report.sheet import sheet
        from quietfield.report.surface import result_plate

        return sheet([result_plate(self, time)])

    def plot_time_courses(self) -> Figure:
        from quietfield.report import chart, traces

        return chart.figure([traces.time_courses(self)])

    def plot_sensors(self) -> Figure:
        """Plot the channels' traces, with the signal and noise windows marked."""
        from quietfield.report import chart, traces

        return chart.figure(traces.sensors(self))

    def plot_fields(self, time: float | None = None) -> Figure:
        """Plot the measured, modelled and residual field maps.

        They are shown at `time`, in seconds, or by default at the peak of the first source.
        """
        from quietfield.report.fields import plot_fields

        return plot_fields(self, time)

    def plot_evidence(self) -> Figure:
        """Plot the checks behind the result.

        These are the eigenvalues, the probability of each number of sources, the sampler's chains,
        the comparison of noise models, and the whiteness of the whitened noise.
        """
        from quietfield.report import chart, evidence, style

        return chart.figure(evidence.evidence(self), 3, style.PANEL)


def read_result(
    folder: PathLike, *, subject: str | None = None, subjects_dir: PathLike | None = None
) -> Result | Any:
    """Open a folder that `save` or a command wrote.

    Args:
        folder: The folder.
        subject: The person's FreeSurfer subject, whose name a folder does not store, for privacy.
            Give it again to draw on their MRI, to export labels or a surface source space, or to
            have the name in source estimates.
        subjects_dir: The folder that contains `subject`.

    Returns:
        A `Result`, `Rhythms`, `GroupResult` or `GroupRhythms`, depending on what was saved.
    """
    place, summary = read_summary(folder)
    if subject is None and subjects_dir is not None:
        raise InputError("subjects_dir needs the subject's name. Give subject too.")
    if subject is not None and summary.get("method") in ("group", "group-rhythms"):
        raise InputError(f"{place} holds a group, which has no single subject. Leave out subject.")
    if summary.get("method") == "group":
        from quietfield.api.group import GroupResult
        from quietfield.results import group_files

        return recast(group_files.read(place, summary), GroupResult)
    if summary.get("method") == "group-rhythms":
        from quietfield.api.group_rhythms import GroupRhythms
        from quietfield.results import group_rhythm_files

        return recast(group_rhythm_files.read(place, summary), GroupRhythms)
    if summary.get("method") == "rhythms":
        from quietfield.api.rhythm_result import Rhythms
        from quietfield.results import rhythm_files

        return recast(rhythm_files.read(place, summary), Rhythms)
    found = read_findings(place, summary)
    return recast(found if subject is None else with_subject(found, subject, subjects_dir), Result)
