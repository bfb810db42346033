"""Which peaks count as sources, and warnings about their number."""

import numpy as np

from quietfield.base.arrays import Array
from quietfield.core.warning import warn
from quietfield.methods.problem import Problem

MOST_SOURCES = 10  # the limit of an automatic count


def is_inside(problem: Problem, position: Array) -> bool:
    """False, with a warning, for a peak at the brain's edge where the sensors are insensitive."""
    around = position + 1e-3 * np.vstack([np.eye(3), -np.eye(3)])
    if not problem.head.continuous or np.allclose(problem.head.confine(around), around):
        return True
    points = np.vstack([position, problem.grid[:: len(problem.grid) // 100 + 1]])
    sizes = np.linalg.norm(problem.field.at(points)[1], axis=(1, 2))
    if sizes[0] >= np.median(sizes[1:]):
        return True
    warn("peak_outside_head")
    return False


def check_count(found: int, asked: int | None) -> None:
    if asked is None and found == MOST_SOURCES:
        warn("count_capped", most=MOST_SOURCES)
    if asked is not None and found < asked:
        warn("fewer_sources_than_asked", found=found, asked=asked)
