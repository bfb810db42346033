"""What is special to a method's answer, as typed records. `result.details` is their dict."""

from dataclasses import dataclass, field

from quietfield.base.records import SPARSE


@dataclass(frozen=True)
class MaximumTest:
    """The sources' `statistics`, against the largest in each draw of noise, which are `null`."""

    origin: str
    draws: int
    false_alarm_rate: float
    threshold: float
    null: list[float]
    statistics: list[float]


@dataclass(frozen=True, kw_only=True)
class Details:
    """Each method has its own subclass. A field that is added later needs a default."""

    test: MaximumTest | None = field(default=None, metadata=SPARSE)
