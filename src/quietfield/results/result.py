"""The result of a localization."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from quietfield.base.arrays import Array, transform
from quietfield.base.atomic import PathLike
from quietfield.base.errors import InputError, require_choice
from quietfield.io.anatomy import Frames
from quietfield.io.filters import FilterMaker, Filters
from quietfield.methods.estimate import Posterior, Source, SourceMap, Track

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from quietfield.report.style import Sheet


@dataclass(frozen=True, eq=False)
class Sensors:
    """The channels, with projectors and the reference applied.

    `measured` and `modelled` are (channels, times) in the window. `context` is the data
    around it, thinned for drawing.
    """

    names: tuple[str, ...]
    types: tuple[str, ...]
    positions: Array
    measured: Array
    modelled: Array
    context_times: Array
    context: Array


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Sources, strongest first, with the evidence for them. All is in SI units.

    `gof` is the share of the spatially whitened data's power that is explained, and `chi2`
    the mean square of what is left, which is near 1 if only noise is left. `details` holds
    what is special to the method, and `run` what is needed to repeat the run.
    """

    method: str
    sources: list[Source]
    times: Array
    gof: float
    chi2: float
    warnings: list[str]
    map: SourceMap | None
    eigenvalues: Array | None
    posterior: Posterior | None
    track: Track | None
    details: dict[str, Any]
    run: dict[str, Any]
    sensors: Sensors
    frames: Frames
    _vertices: list[Array] = field(default_factory=list)
    _mri: Path | None = None
    _filters: FilterMaker | None = None

    def __repr__(self) -> str:
        count = len(self.sources)
        return f"<Result of {self.method}: {count} source{'s' * (count != 1)}, gof {self.gof:.2f}>"

    def _repr_html_(self) -> str:
        from quietfield.report.page import compact_view

        return compact_view(self)

    def positions(self, frame: str = "head") -> Array:
        """(sources, 3), in metres, in the frame `head`, `mri` or `mni`.

        Without a FreeSurfer subject, MNI coordinates come from a template and are approximate.
        """
        require_choice("frame", frame, ("head", "mri", "mni"))
        frames = self.frames
        to_mni = frames.to_template if frames.to_mni is None else frames.to_mni
        matrix = {"head": np.eye(4), "mri": frames.to_mri, "mni": to_mni}[frame]
        if matrix is None:
            raise InputError(
                "MRI coordinates need the head-to-MRI transform. Localize with trans=."
            )
        return transform(matrix, np.array([s.position for s in self.sources]).reshape(-1, 3))

    def filters(self, positions: Array | None = None) -> Filters:
        """The filters of `lcmv` or `minimum-norm`, to apply to other data.

        By default there is one for each source, along its orientation. At given positions
        (points, 3) there are three each, along x, y and z.
        """
        if self._filters is None:
            raise InputError(
                "Only results of lcmv and minimum-norm have filters, and they are not saved with "
                "the result. Localize with one of those."
            )
        if positions is not None:
            return self._filters(positions, None)
        return self._filters(
            self.positions(), np.array([s.orientation for s in self.sources]).reshape(-1, 3)
        )

    def save(
        self,
        folder: PathLike,
        *,
        overwrite: bool = False,
        report: bool = True,
        mri: PathLike | None = None,
    ) -> None:
        """Write the result folder, whole or not at all. `mri` is an image for the report."""
        from quietfield.results.folder import save

        save([self], folder, overwrite, report, mri)

    def to_dipoles(self) -> list[Any]:
        """An mne.Dipole for each source; for `moving-dipole`, one with the accepted samples."""
        from quietfield.results.export import dipoles

        return dipoles(self)

    def to_stc(self, *, vector: bool = False) -> Any:
        """The map as an MNE source estimate; with `vector`, minimum norm's currents."""
        from quietfield.results.export import source_estimate

        return source_estimate(self, vector)

    def to_source_space(self) -> Any:
        """The map's points as an MNE source space, for a map that had no forward solution."""
        from quietfield.results.export import source_space

        return source_space(self)

    def to_nifti(self, mri: PathLike | None = None) -> Any:
        """A volume map as a nibabel image: in the scanner frame of `mri` if given, else in MNI."""
        from quietfield.results.export import nifti

        return nifti(self, mri or self._mri)

    def plot(self, mri: PathLike | None = None) -> Figure:
        """The sources in three views, on the subject's MRI or on a template head."""
        from quietfield.report.brain import plot_sources

        return plot_sources(_sheet(), [self], mri or self._mri)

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
