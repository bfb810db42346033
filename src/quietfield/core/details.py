"""Method-specific facts about a result, as typed records. `result.details` is their dict."""

from dataclasses import dataclass, field

from quietfield.base.records import SPARSE


@dataclass(frozen=True)
class MaximumTest:
    """A maximum-statistic test of the sources.

    Each of the sources' `statistics` is compared with `null`, the largest statistic in each draw of
    noise.
    """

    origin: str
    draws: int
    false_alarm_rate: float
    threshold: float
    null: list[float]
    statistics: list[float]


@dataclass(frozen=True)
class ResponseTest:
    """The test of whether the window as a whole contains a response.

    The window is compared with draws of noise, and `origin` says where those came from. The test is
    `exact` if the draws are permutations of the data's own trials.
    """

    p_value: float
    origin: str
    draws: int
    exact: bool
    false_alarm_rate: float

    @property
    def significant(self) -> bool:
        return self.p_value <= self.false_alarm_rate


@dataclass(frozen=True, kw_only=True)
class Details:
    """Each method has its own subclass. A field that is added later needs a default."""

    test: MaximumTest | None = field(default=None, metadata=SPARSE)
    response: ResponseTest | None = field(default=None, metadata=SPARSE)
