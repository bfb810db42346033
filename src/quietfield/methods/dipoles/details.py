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


@dataclass(frozen=True)
class SetAside:
    """A dipole that an earlier release found, and put down to a `cause` other than a source."""

    position_mm: list[float]
    cause: str
    share: float


@dataclass(frozen=True, kw_only=True)
class DipoleDetails(Details):
    """`error_sizes` are the model's inferred errors, over their usual size.

    `unexplained` is the share of the response's power that the sources leave.
    """

    calibration: Calibrated
    noise_scale: float
    temperature: float | None = None
    error_sizes: list[float] | None = None
    unexplained: float | None = None
    dipolar: bool = True
    set_aside: list[SetAside] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class BayesDetails(DipoleDetails):
    """`acceptance` is each move's. Only earlier releases rejected sources after sampling."""

    likelihood_power: float
    steps: int
    r_hat: float
    ess: float
    count_probabilities: list[float] | None
    acceptance: dict[str, float] = field(default_factory=dict)
    rejected_sources: int = 0
