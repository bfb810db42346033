"""The public result: the findings, with the verbs that save, export and draw them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import mne
import numpy as np

from quietfield.api.output import write
from quietfield.base.arrays import Array
from quietfield.base.atomic import PathLike
from quietfield.base.storage import recast
from quietfield.read.types import Data
from quietfield.results import courses, export
from quietfield.results.filters import Filters
from quietfield.results.findings import Findings
from quietfield.results.folder import read_findings, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from nibabel import Nifti1Image

    from quietfield.report.style import Sheet


class Result(Findings):
    __doc__ = Findings.__doc__

    def _repr_html_(self) -> str:
        from quietfield.report.page import compact_view

        return compact_view(self)

    def filters(self, positions: Array | None = None) -> Filters:
        """The filters of `lcmv` or `minimum-norm`, to apply to other data.

        By default there is one for each source, along its orientation. At given positions
        (points, 3) there are three each, along x, y and z.
        """
        maker = courses.filter_maker(self)
        if positions is not None:
            return maker(positions, None)
        orientations = np.array([source.orientation for source in self.sources]).reshape(-1, 3)
        return maker(self.positions(), orientations)

    def area_time_courses(self, data: Data) -> Data:
        """One signed course for each named area, from the filters of `lcmv` or `minimum-norm`.

        A Raw, Epochs or Evoked gives one of its own kind, with a `misc` channel for each area
        that the head model reaches. An area's filter is that of its point and direction where
        the localized data were most active; those are the channel's `loc[:3]` and `loc[3:6]`.
        Spans annotated as bad are zero.
        """
        return courses.area_time_courses(self, data)

    def save(
        self,
        folder: PathLike,
        *,
        overwrite: bool = False,
        report: bool = True,
        mri: PathLike | None = None,
    ) -> None:
        """Write the result folder, whole or not at all. `mri` is an image for the report."""
        with replacing(folder, overwrite) as draft:
            write([self], draft, report, mri)

    def to_dipoles(self) -> list[mne.Dipole]:
        """An mne.Dipole for each source; for `moving-dipole`, one with the accepted samples."""
        return export.dipoles(self)

    def to_stc(self, *, vector: bool = False) -> export.SourceEstimate:
        """The map as an MNE source estimate; with `vector`, minimum norm's currents."""
        return export.source_estimate(self, vector)

    def to_source_space(self) -> mne.SourceSpaces:
        """The map's points as an MNE source space, for a map that had no forward solution."""
        return export.source_space(self)

    def to_nifti(self, mri: PathLike | None = None) -> Nifti1Image:
        """A volume map as an image: in the scanner frame of an MRI or subject, else in MNI152."""
        return export.nifti(self, mri)

    def plot(self, mri: PathLike | None = None) -> Figure:
        """Slices through each source, of the subject's MRI or else of the MNI152 template."""
        from quietfield.report.brain import plot_sources

        return plot_sources(self, mri)

    def plot_time_courses(self) -> Figure:
        from quietfield.report.traces import plot_time_courses

        return plot_time_courses(_sheet(), self)

    def plot_sensors(self) -> Figure:
        """The channels' traces, with the signal and noise windows marked."""
        from quietfield.report.traces import plot_sensors

        return plot_sensors(_sheet(), self)

    def plot_fields(self, time: float | None = None) -> Figure:
        """Measured, modelled and residual field maps at a time, by default the strongest."""
        from quietfield.report.fields import plot_fields

        return plot_fields(self, time)

    def plot_evidence(self) -> Figure:
        """Eigenvalues, the count's probability, the chains, noise models and whiteness."""
        from quietfield.report.evidence import plot_evidence

        return plot_evidence(_sheet(), self)


def _sheet() -> Sheet:
    from quietfield.report.style import Sheet

    return Sheet()


def read_result(folder: PathLike) -> Result:
    """Open what `Result.save` or the command wrote."""
    return recast(read_findings(folder), Result)
