"""The public result: the findings, with the verbs that save, export and draw them."""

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
        multi-source filter: each waveform is in A·m, and free of the other sources' activity.

        Args:
            positions: None for one filter at each source, along its orientation. Points (n, 3), in
                metres, get three filters each, along x, y and z of the head frame. A multi-source
                filter separates them from each other and from the result's sources; a point
                replaces the nearest source if that is within 30 mm.
            frame: That of `positions`, and of the filters' own: `head`, `mri`, `scanner`, `mni`
                or `mni152`.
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
        """Power in dB against the baseline, or phase locking, at each source.

        The epochs may be any with the result's channels, and go through `filters()`. The other
        arguments mean what they do in `Rhythms.time_frequency`.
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
        """One signed course for each named area, from the method's filters.

        Args:
            data: A Raw, Epochs or Evoked. It gives one of its own kind, with a `misc` channel for
                each area that the head model reaches. Spans annotated as bad are zero.
            mode: `anatomy` takes the mean of the area's points along the cortex's normals, with
                signs that the data did not choose. `peak` takes the point and direction where the
                localized data were most active, so a test on those data is biased. The place and
                the direction are the channel's `loc[:3]` and `loc[3:6]`.
            areas: The names of those to keep. By default all.
            orthogonalize: Take out what the courses share at lag 0, for connectivity.
        """
        return courses.area_time_courses(self, data, mode, courses.wanted(areas), orthogonalize)

    def amplitudes(
        self, epochs: mne.BaseEpochs, windows: amplitudes.Windows, areas: amplitudes.Areas = None
    ) -> list[dict[str, Any]]:
        """A row for each trial, window and source or area, with the epochs' metadata.

        Args:
            epochs: Any with the result's channels, so one condition's dipoles can measure another.
                A trial that was localized is read with dipoles fitted to other trials. One that
                the result's `reject` leaves out has `left_out` set, and no amplitude.
            windows: (tmin, tmax) in seconds, a list of those, or a dict of them by name. An
                amplitude is the signed mean over its window, less the baseline.
            areas: None for the sources, as fixed dipoles fitted jointly to each trial. `all` or a
                list of names for areas, as `area_time_courses` gives them in the mode `anatomy`.
        """
        return amplitudes.amplitudes(self, amplitudes.TrialSet.of(epochs), windows, areas)

    def save(
        self,
        folder: PathLike,
        *,
        overwrite: bool = False,
        report: bool = True,
        mri: PathLike | None = None,
        export: Sequence[str] = (),
    ) -> None:
        """Write the result folder, whole or not at all. `mri` is an image for the report.

        `export` adds files for FreeView and navigation: `mask`, `pointset` or `label`.
        """
        with replacing(folder, overwrite) as draft:
            write([self], draft, report, mri, [export] if isinstance(export, str) else export)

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
            vector: Minimum norm's currents along x, y and z of the head frame, in A·m.
            signed: Minimum norm's map along the cortex's outward normals.
            subject: `fsaverage` morphs a map on a cortex to that subject's ico-5 vertices.
            map: The name of one of `other_maps`, in place of the method's own map.
        """
        return estimates.source_estimate(self, vector, signed, subject, map)

    def to_source_space(self) -> mne.SourceSpaces:
        """The map's points as an MNE source space, for a map that had no forward solution."""
        return estimates.source_space(self)

    def to_nifti(self, mri: PathLike | None = None, *, map: str | None = None) -> Nifti1Image:
        """A volume map as an image: in the scanner frame of an MRI or subject, else in MNI152.

        `map` names one of `other_maps`, in place of the method's own map.
        """
        return export.nifti(self, mri, map)

    def plot(self, mri: PathLike | None = None) -> Figure:
        """Slices through each source, of the subject's MRI or else of the MNI152 template."""
        from quietfield.report.brain import plot_sources

        return plot_sources(self, mri)

    def plot_surface(self, time: float | None = None) -> Figure:
        """The map and the sources on inflated hemispheres: at a time, or over the whole window."""
        from quietfield.report.surface import plot_surface

        return plot_surface(self, time)

    def plot_time_courses(self) -> Figure:
        from quietfield.report import chart, traces

        return chart.figure([traces.time_courses(self)])

    def plot_sensors(self) -> Figure:
        """The channels' traces, with the signal and noise windows marked."""
        from quietfield.report import chart, traces

        return chart.figure(traces.sensors(self))

    def plot_fields(self, time: float | None = None) -> Figure:
        """Measured, modelled and residual field maps at a time, by default the strongest."""
        from quietfield.report.fields import plot_fields

        return plot_fields(self, time)

    def plot_evidence(self) -> Figure:
        """Eigenvalues, the count's probability, the chains, noise models and whiteness."""
        from quietfield.report import chart, evidence, style

        return chart.figure(evidence.evidence(self), 3, style.PANEL)


def read_result(
    folder: PathLike, *, subject: str | None = None, subjects_dir: PathLike | None = None
) -> Result | Any:
    """Open what `save` or a command wrote: one recording's result or rhythms, or a group's.

    A folder does not say whose it is. Give its FreeSurfer `subject` again to draw on their MRI, to
    export labels or a surface's source space, or to have their name in source estimates.
    """
    place, summary = read_summary(folder)
    if subject is None and subjects_dir is not None:
        raise InputError("subjects_dir needs the subject's name. Give subject too.")
    if subject is not None and summary.get("method") in ("group", "group-rhythms"):
        raise InputError(f"{place} holds a group, which has no one subject. Leave that out.")
    if summary.get("method") == "group":
        from quietfield.api.group import GroupResult
        from quietfield.results import group_files

        return recast(group_files.read(place, summary), GroupResult)
    if summary.get("method") == "group-rhythms":
        from quietfield.api.group_rhythms import GroupRhythms
        from quietfield.results import group_rhythm_files

        return recast(group_rhythm_files.read(place, summary), GroupRhythms)
    if summary.get("method") == "rhythms":
        from quietfield.api.rhythms import Rhythms
        from quietfield.results import rhythm_files

        return recast(rhythm_files.read(place, summary), Rhythms)
    found = read_findings(place, summary)
    return recast(found if subject is None else with_subject(found, subject, subjects_dir), Result)
