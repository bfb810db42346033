"""`rhythms`: from a recording to the filters of an atlas's areas, and their signals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import mne

from quietfield.api.rhythm_result import Rhythms, conditions_of, planned_like, through_filters
from quietfield.base.atomic import PathLike
from quietfield.base.compute import computing
from quietfield.base.errors import InputError, log
from quietfield.core.warning import Diagnostics, collect_diagnostics
from quietfield.methods.fourier import Band
from quietfield.oscillations import analysis
from quietfield.oscillations.analysis import Plan
from quietfield.oscillations.areas import AreaFields
from quietfield.oscillations.bands import as_bands
from quietfield.oscillations.signals import sensor_covariance
from quietfield.prepare.heads.choice import HeadLike
from quietfield.prepare.options import Options, among, stored
from quietfield.prepare.recordings.recording import Recording, wrap
from quietfield.prepare.sensors.channels import rows_of
from quietfield.prepare.setup import Setup
from quietfield.read.types import MontageLike, Reject, Trans, Window
from quietfield.results.filters import Filters
from quietfield.results.layout import Layout
from quietfield.results.rhythms import RhythmRun
from quietfield.results.summary import versions


def rhythms(
    data: mne.BaseEpochs | mne.io.BaseRaw,
    window: Window = (None, None),
    *,
    bands: Mapping[str, Band] | None = None,
    head: HeadLike = None,
    seed: int = 0,
    channels: str | Sequence[str] | None = None,
    spacing: float = 0.005,
    trans: Trans = None,
    montage: MontageLike = None,
    subject: str | None = None,
    subjects_dir: PathLike | None = None,
    reject: Reject = "auto",
    source_space: str = "cortex",
    atlas: PathLike | None = None,
    artifacts: str | None = "auto",
) -> Rhythms:
    """Measure spectra, time-frequency power and connectivity in each area of an atlas.

    No noise recording or MRI is needed. The keywords that are not listed here mean what they do in
    `localize`.

    Args:
        data: An MNE Raw or Epochs. A Raw is read in segments of 4 s, and need not be loaded.
        window: The times to use, in seconds, within the recording or each epoch.
        bands: Frequency ranges in Hz by name, such as {"mu": (8, 12)}. By default delta (1–4),
            theta (4–8), alpha (8–13), beta (13–30) and gamma (30–45), as far as the data's passband
            allows.
        source_space: `cortex`, or `volume` to include the cerebellum and the deep nuclei.
    """
    options = Options(**among(locals()))
    if isinstance(data, Sequence | Mapping) and not isinstance(data, str):
        raise InputError("rhythms takes one recording. To test a group, use rhythms_group.")
    named = {} if bands is None else as_bands(bands)
    with collect_diagnostics():
        return Analysis.of(wrap(data), options, named, bands is None).rhythms(conditions_of(data))


@dataclass(frozen=True, eq=False)
class Analysis:
    """A recording's segments after artefact rejection, and the lead fields of its areas."""

    plan: Plan
    fields: AreaFields
    run: RhythmRun
    diagnostics: Diagnostics

    @classmethod
    def of(
        cls, recording: Recording, options: Options, bands: Mapping[str, Band], usual: bool
    ) -> Analysis:
        """Prepare the analysis. With `usual`, the standard bands are added to `bands`."""
        with collect_diagnostics() as diagnostics, computing():
            plan = Plan.of(recording, options.window, bands, usual)
            setup, segments = analysis.prepared(recording, plan.segments, options)
            log.info("Making the areas' filters")
            fields = AreaFields.of(setup)
        return cls(replace(plan, segments=segments), fields, _described(setup), diagnostics)

    def with_data(self, recording: Recording) -> Analysis:
        """The same channels and head model, for another recording."""
        return replace(self, plan=planned_like(recording, (None, None), self.plan, self.run))

    def rhythms(self, conditions: list[str]) -> Rhythms:
        """Fit the filters to the segments, and apply them."""
        recording, names = self.plan.segments.recording, tuple(self.run.channels)
        with collect_diagnostics() as diagnostics, computing():
            diagnostics.update(self.diagnostics)
            channels = rows_of(recording.info, names)
            covariance = sensor_covariance(recording, channels, self.plan.broadband)
            weights, areas = self.fields.filters(covariance)
            layout, grade = Layout.of(recording.info, names), recording.compensation
            filters = Filters(self.fields.positions, None, weights, names, grade, layout)
            return through_filters(self.plan, filters, areas, self.run, conditions, diagnostics)


def _described(setup: Setup) -> RhythmRun:
    """The record of the run, with the fields about segments still empty."""
    return RhythmRun(
        versions=versions(),
        options=stored(setup.options),
        seed=setup.options.seed,
        channels=setup.names,
        channel_types=setup.types.tolist(),
        rank=setup.noise.rank,
        sfreq_hz=0.0,
        passband_hz=(0.0, 0.0),
        segments=0,
        left_out=[],
        head_model=setup.head.description,
        eyes=setup.eyes,
    )
