"""The typed `details` of `bayes` and `dipole-fit`."""

from dataclasses import dataclass, field

from quietfield.core.details import Details


@dataclass(frozen=True)
class Calibrated:
    """`threshold` is the score that a source needs."""

    calibrated: bool
    false_alarm_rate: float
    windows: int
    origin: str
    threshold: float


@dataclass(frozen=True, kw_only=True)
class DipoleDetails(Details):
    """`error_sizes` has the inferred size of the forward-model error, over its usual size.

    `diffuse_share` is the diffuse response's share of the response's power.
    `unexplained` is the share of the response's power that the sources leave.
    """

    calibration: Calibrated
    noise_scale: float
    temperature: float | None = None
    error_sizes: list[float] | None = None
    diffuse_share: float | None = None
    unexplained: float | None = None
    dipolar: bool = True


@dataclass(frozen=True, kw_only=True)
class BayesDetails(DipoleDetails):
    """`acceptance` is the share of each move's proposals that were accepted."""

    steps: int
    r_hat: float
    ess: float
    count_probabilities: list[float] | None
    acceptance: dict[str, float] = field(default_factory=dict)
