"""The maximum-statistic test: the data's largest value against that of each draw of noise."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array
from quietfield.core.details import MaximumTest

FALSE_ALARM_RATE = 0.05


@dataclass(frozen=True, eq=False)
class Maxima:
    """The largest statistic in each of n draws of noise alone, which come from `origin`.

    If the data are one more such draw, their rank among the n + 1 is uniform. So
    p = (1 + #{values ≥ statistic}) / (1 + n) is at most α with a chance of at most α.
    """

    values: Array
    origin: str
    false_alarm_rate: float = FALSE_ALARM_RATE

    @property
    def can_test(self) -> bool:
        """Whether there are enough draws for a p-value to be as low as the rate."""
        return self._allowed > 0

    @property
    def threshold(self) -> float:
        """The value above which a statistic is significant. It is infinite with too few draws."""
        return float(np.sort(self.values)[-self._allowed]) if self.can_test else math.inf

    def p_value(self, statistic: float) -> float:
        return float((1 + np.sum(self.values >= statistic)) / (1 + len(self.values)))

    def record(self, statistics: Iterable[float]) -> MaximumTest:
        """For the result. `statistics` are those of its sources, in their order."""
        return MaximumTest(
            origin=self.origin,
            draws=len(self.values),
            false_alarm_rate=self.false_alarm_rate,
            threshold=self.threshold,
            null=self.values.tolist(),
            statistics=[float(each) for each in statistics],
        )

    @property
    def _allowed(self) -> int:
        return int(self.false_alarm_rate * (len(self.values) + 1) + 1e-9)
