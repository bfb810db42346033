"""What a run did, as typed records. `result.run` is the dict of a `Run`.

A field's name is its stored key. One that is added needs a default, or a step in `migration.py`.
"""

from dataclasses import dataclass, field
from typing import Any

from quietfield.base.records import SPARSE
from quietfield.noise.whiteness import Whiteness
from quietfield.prepare.heads.description import HeadDescription
from quietfield.prepare.setup import Eyes


@dataclass(frozen=True)
class TrialCount:
    """Trials are numbered from 0."""

    used: int = 1
    left_out: list[int] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The analysis's settings.

    `method` has the method's options, and `minus` counts the subtracted condition's trials.
    `band_hz` is always the passband of the data, after any filter. The band that `dics` localized
    is `band` among its options.
    """

    window_ms: tuple[float, float]
    method: dict[str, Any]
    n_sources: int | None
    noise_model: str
    baseline_ms: list[float | None] | str | None
    spacing_mm: float
    band_hz: tuple[float, float]
    sfreq_hz: float
    nave: float
    trials: TrialCount
    minus: TrialCount | None = field(default=None, metadata=SPARSE)
    grand_average: bool | None = field(default=None, metadata=SPARSE)
    fitted_at_hz: float | None = field(default=None, metadata=SPARSE)


@dataclass(frozen=True, kw_only=True)
class NoiseDescription:
    """The noise model. `reason`, `used` and `source` are prose, and a non-finite score is None."""

    name: str
    reason: str
    used: str
    source: str
    window_ms: tuple[float, float] | None
    samples: int
    scores: dict[str, float | None]
    settings: dict[str, float]
    whiteness: Whiteness | None


@dataclass(frozen=True, kw_only=True)
class RunDescription:
    """One of a person's several runs, and its `weight` in their joint average.

    `lacking` are channels that only other runs have. `moved_mm` is the mean distance of its sensors
    from the first run's, in the head frame.
    """

    nave: float
    trials: TrialCount
    minus: TrialCount | None = field(default=None, metadata=SPARSE)
    lacking: list[str]
    rank: int
    noise_model: str
    moved_mm: float
    weight: float


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """For an analysis of files: the command that repeats it, and the hash of each file."""

    command: str | None = field(default=None, metadata=SPARSE)
    files: dict[str, str] | None = field(default=None, metadata=SPARSE)


@dataclass(frozen=True, kw_only=True)
class Run(Provenance):
    """The record of one analysis.

    `options` are the keywords of `localize` that were not at their defaults. `inputs` has the
    hashes of the data, the noise model and the head model.
    """

    versions: dict[str, str]
    settings: Settings
    options: dict[str, Any]
    seed: int
    channels: list[str]
    rank: int
    head_model: HeadDescription
    noise_model: NoiseDescription
    inputs: dict[str, str]
    eyes: Eyes | None = field(default=None, metadata=SPARSE)
    runs: list[RunDescription] | None = field(default=None, metadata=SPARSE)
