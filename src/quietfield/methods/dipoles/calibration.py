"""What the user's own noise says about false alarms and about the size of regions.

Real background is made of dipoles, and no Gaussian model describes it fully. So a source's
evidence is compared with the best that one dipole finds in windows of noise alone.
Evidence is a log-likelihood ratio over the background's unrest at that place, so that blinks
and the alpha rhythm raise the bar where they are, and not everywhere.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from quietfield.base.arrays import Array, matrix_power
from quietfield.base.compute import blocks, parallel_map
from quietfield.base.errors import log
from quietfield.core.doubts import warn
from quietfield.core.source import CHI2_95
from quietfield.head.grid import peaks
from quietfield.methods.dipoles import likelihood as lik
from quietfield.methods.dipoles.descent import linearize
from quietfield.methods.dipoles.fit import refine_all
from quietfield.methods.dipoles.model import Model, Weighing
from quietfield.methods.dipoles.scan import Scanner
from quietfield.noise.null import Null
from quietfield.noise.select import is_guessed

FEWEST_FOR_MAP = 15  # windows
BATCH = 50
NOTHING = np.zeros((0, lik.WIDTH))
MARGIN = 1.28  # a bound that holds with 90 % confidence
LEAST_THRESHOLD = 8.0
LEAST_UNTESTED = 25.0
MOST_UNTESTED = 0.3  # of the degrees of freedom


def _unrest(cubes: Array) -> Array:
    """From the summed cubes of the scan's scores: at least 1, and 1 at the median point."""
    level = np.cbrt(np.maximum(cubes, 0))
    return np.asarray(np.maximum(level / (np.median(level) or np.inf), 1))


def _nearest(points: Array, values: Array, rows: Array) -> Array:
    return np.asarray(values[np.argmin(np.sum((points - rows[:, None, :3]) ** 2, axis=2), axis=1)])


class _Scan(NamedTuple):
    scanner: Scanner
    model: Model
    scores: Array
    directions: Array


def _scanned(scanner: Scanner, window: Array) -> _Scan:
    model = scanner.weighing.observe(window)
    return _Scan(scanner, model, *scanner.scan(model, NOTHING))


def _best_evidence(cubes: Array, scans: Sequence[_Scan]) -> Array:
    """What one dipole reaches in each window. `cubes` are summed over all windows."""
    unrests, owners, starts = [], [], []
    for index, (scanner, model, scores, directions) in enumerate(scans):
        unrests.append(_unrest(cubes - scores**3))
        relative = scores / unrests[-1]
        high = np.flatnonzero(relative >= 0.7 * relative.max())
        best = high[peaks(scanner.points[high], relative[high], 2, scanner.reach)].tolist()
        starts += list(scanner.dipoles(model, best, scores, directions)[:, None])
        owners += [index] * len(best)
    fits, values = (
        refine_all([scans[i].model for i in owners], np.array(starts)),
        np.full(len(scans), -np.inf),
    )
    for i, fit in zip(owners, fits, strict=True):
        gain = fit.log_likelihood - scans[i].model.log_likelihood(NOTHING)
        values[i] = max(values[i], gain / _nearest(scanner.points, unrests[i], fit.rows)[0])
    return values


@dataclass(frozen=True, eq=False)
class Calibration:
    weighing: Weighing
    null: Null
    false_alarm_rate: float
    wanted: bool = True  # if not, the posterior stands alone

    @property
    def calibrated(self) -> bool:
        return self.null.can_test(self.false_alarm_rate)

    @cached_property
    def _weighings(self) -> list[Weighing]:
        return parallel_map(lambda part: self.weighing.for_noise(part.model), self.null.parts)

    @cached_property
    def _measured(self) -> tuple[Array, Array]:
        weighing, problem = self.weighing, self.weighing.geometry.problem
        key = (
            f"{self.null.key} {problem.head.fingerprint[:16]} {len(problem.grid)} "
            f"{weighing.basis.shape[1]} {weighing.paper_scale} {weighing.model_error}"
        )
        if key not in self.null.cache:
            self.null.cache[key] = np.concatenate(self._measure())
        return self.null.cache[key][: len(self.null)], self.null.cache[key][len(self.null) :]

    def _measure(self) -> tuple[Array, Array]:
        """Each window's best evidence over the unrest where it lies, sorted, and that unrest.

        A window is judged by the unrest of the other windows, as the data will be.
        """
        log.info("Calibrating on %d windows of noise", len(self.null))
        points = self.weighing.geometry.scan_points
        parts = [
            parallel_map(partial(_scanned, Scanner(own)), part.windows)
            for own, part in zip(self._weighings, self.null.parts, strict=True)
        ]
        total = sum((scan.scores**3 for part in parts for scan in part), np.zeros(len(points)))
        total *= len(self.null) >= FEWEST_FOR_MAP
        batches = [part[block] for part in parts for block in blocks(len(part), BATCH)]
        values = parallel_map(partial(_best_evidence, total), batches)
        return np.sort([value for batch in values for value in batch]), _unrest(total)

    @property
    def evidence(self) -> Array:
        return self._measured[0]

    def unrest(self, rows: Array) -> Array:
        """How much stronger than usual the background is at each dipole, as at the eyes."""
        return _nearest(self.weighing.geometry.scan_points, self._measured[1], rows)

    @cached_property
    def threshold(self) -> float:
        """The evidence above which a source's p-value is at most the false-alarm rate."""
        if self.calibrated:
            allowed = int((len(self.evidence) + 1) * self.false_alarm_rate + 1e-9)
            return max(LEAST_THRESHOLD, float(self.evidence[-allowed]))
        if not self.wanted:
            return LEAST_THRESHOLD
        size = self.weighing.basis.shape[1]
        assumed = min(self._assumed_excess * size, MOST_UNTESTED * self.weighing.noise.rank * size)
        return float(max(LEAST_UNTESTED, assumed, 1.5 * self.evidence.max(initial=0)))

    @property
    def _assumed_excess(self) -> float:
        """With nothing to test on: the evidence for each spline that real background reaches.

        A rule of thumb from resting MEG and EEG. It grows as the noise model knows less of the
        background's pattern in space and in time, unless held-out noise showed no such pattern.
        """
        noise = self.weighing.noise
        scores = noise.scores
        if (
            "spatial" in scores
            and "diagonal" in scores
            and scores["spatial"] < scores["diagonal"] + 0.01
        ):
            return 2.0
        if noise.name in ("white", "diagonal", "toeplitz") or not noise.origin.n_samples:
            return 25.0
        return float(4 + 250 / np.sqrt(noise.origin.n_samples)) * (
            1.5 if noise.temporal is None else 1
        )

    def p_value(self, evidence: float) -> float | None:
        if not self.calibrated:
            return None
        return float((1 + np.sum(self.evidence >= evidence)) / (1 + len(self.evidence)))

    def widening(self, rows: Array, margin: float = MARGIN) -> Array:
        """For each dipole, the factor on its covariance that makes its region hold 95 %.

        Each window of noise is added to these very dipoles, and their shift is worked out
        to first order. The factor is never below 1. So few windows give the 95th percentile only
        roughly, so it is raised by `margin` standard errors.
        """
        if not self.calibrated:
            return np.full(len(rows), max(1, self._assumed_excess / 4 * self.wanted))
        if not len(rows) or self.weighing.geometry.space.kind == lik.POINTS:
            return np.ones(len(rows))
        distances = np.vstack(
            parallel_map(lambda i: self._shifts(i, rows), range(len(self.null.parts)))
        )
        level = min(1.0, 0.95 + margin * np.sqrt(0.95 * 0.05 / len(distances)))
        return np.asarray(np.maximum(1, np.quantile(distances, level, axis=0) / CHI2_95))

    def _shifts(self, index: int, rows: Array) -> Array:
        """(windows, dipoles): each shift's squared length, in deviations that the model expects."""
        own, windows = self._weighings[index], self.null.parts[index].windows
        model = own.observe(own.geometry.problem.data)
        courses = model.courses(rows)
        if courses is None:
            return np.zeros((0, len(rows)))
        near = linearize(model, rows, courses)
        responses = np.tensordot(np.linalg.inv(near.hessian), near.responses(), axes=1)
        weighted = own.weigh(responses).reshape(len(rows), 5, -1)[:, :3]
        expected = weighted @ responses.reshape(len(rows), 5, -1)[:, :3].swapaxes(1, 2)
        noise = own.noise.whitener @ (windows @ own.projection)
        energies = np.sum(noise * own.weigh(noise), axis=(1, 2))
        scales = np.maximum(
            own.blank.least_scale, (own.blank.offset + energies) / (2 * own.blank.exponent)
        )
        shifts = matrix_power(expected, -0.5) @ weighted @ noise.reshape(len(noise), -1).T
        return np.asarray(np.sum(shifts**2, axis=1).T / scales[:, None])

    def describe(self) -> dict[str, Any]:
        """What the result says of the calibration. Warns if there was none."""
        if not self.wanted:
            warn("calibration_off")
        elif not self.calibrated and not is_guessed(self.weighing.noise):  # that has been said
            need = int(np.ceil(1 / self.false_alarm_rate - 1 - 1e-9))
            warn("not_calibrated", needed=need, windows=len(self.null))
        return {
            "calibrated": self.calibrated,
            "false_alarm_rate": self.false_alarm_rate,
            "windows": len(self.null),
            "origin": self.null.origin,
            "threshold": self.threshold,
        }
