"""A test by the maximum statistic: the best place in the data against the best in noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array
from quietfield.core.doubts import warn
from quietfield.methods.problem import Problem
from quietfield.methods.subspace import FALSE_ALARM_RATE, MOST_SOURCES


@dataclass(frozen=True, eq=False)
class Maxima:
    """The largest statistic over the whole brain, in each draw of noise alone."""

    values: Array
    origin: str

    @property
    def threshold(self) -> float:
        """What lies above it has a p-value within the rate of false alarms."""
        allowed = int(FALSE_ALARM_RATE * (len(self.values) + 1) + 1e-9)
        return float(np.sort(self.values)[-allowed])

    def p_value(self, statistic: float) -> float:
        return float((1 + np.sum(self.values >= statistic)) / (1 + len(self.values)))

    def details(self, statistics: Sequence[float]) -> dict[str, object]:
        return {
            "origin": self.origin,
            "draws": len(self.values),
            "false_alarm_rate": FALSE_ALARM_RATE,
            "threshold": self.threshold,
            "null": self.values.tolist(),
            "statistics": list(statistics),
        }


def is_inside(problem: Problem, position: Array) -> bool:
    """False, with a warning, for a peak that is pressed against the brain's worst seen edge."""
    around = position + 1e-3 * np.vstack([np.eye(3), -np.eye(3)])
    if not problem.head.continuous or np.allclose(problem.head.confine(around), around):
        return True
    points = np.vstack([position, problem.grid[:: len(problem.grid) // 100 + 1]])
    sizes = np.linalg.norm(problem.field.at(points)[1], axis=(1, 2))
    if sizes[0] >= np.median(sizes[1:]):
        return True
    warn("peak_outside_head")
    return False


def doubt_the_count(found: int, asked: int | None) -> None:
    if asked is None and found == MOST_SOURCES:
        warn("count_capped", most=MOST_SOURCES)
    if asked is not None and found < asked:
        warn("fewer_sources_than_asked", found=found, asked=asked)
