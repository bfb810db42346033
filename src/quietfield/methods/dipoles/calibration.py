"""What the user's own noise says about false alarms and about the size of regions.

Real background is made of dipoles, and no Gaussian model describes it fully. So a source's
evidence is compared with the best that one dipole finds in windows of noise alone.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from quietfield.base.arrays import Array, matrix_power
from quietfield.base.compute import parallel_map
from quietfield.base.errors import log, warn
from quietfield.methods.dipoles import likelihood as lik
from quietfield.methods.dipoles.fit import grow, linearize
from quietfield.methods.dipoles.model import Weighing
from quietfield.methods.dipoles.scan import Scanner
from quietfield.methods.estimate import CHI2_95
from quietfield.noise.null import Null

LEAST_THRESHOLD = 8.0
UNTESTED_THRESHOLD = 25.0
UNTESTED_SHARE = 0.02  # of the degrees of freedom, which real background often reaches


@dataclass(frozen=True, eq=False)
class Calibration:
    weighing: Weighing
    null: Null
    false_alarm_rate: float

    @property
    def calibrated(self) -> bool:
        return self.null.can_test(self.false_alarm_rate)

    @cached_property
    def _weighings(self) -> list[Weighing]:
        return parallel_map(lambda part: self.weighing.for_noise(part.model), self.null.parts)

    @cached_property
    def evidence(self) -> Array:
        """The log-likelihood ratio of the best single dipole in each window, sorted."""
        weighing, problem = self.weighing, self.weighing.geometry.problem
        key = (
            f"{self.null.key} {problem.head.fingerprint[:16]} {len(problem.grid)} "
            f"{weighing.basis.shape[1]} {weighing.paper_scale} {weighing.model_error}"
        )
        if key not in self.null.cache:
            log.info("Calibrating on %d windows of noise", len(self.null))
            values = []
            for own, part in zip(self._weighings, self.null.parts, strict=True):
                scanner, nothing = Scanner(own), np.zeros((0, lik.WIDTH))
                for model in map(own.observe, part.windows):
                    values.append(grow(model, scanner, nothing).log_likelihood - model.log_likelihood(nothing))
            self.null.cache[key] = np.sort(values)
        return self.null.cache[key]

    @cached_property
    def threshold(self) -> float:
        """The evidence above which a source's p-value is at most the false-alarm rate."""
        if self.calibrated:
            allowed = int((len(self.evidence) + 1) * self.false_alarm_rate + 1e-9)
            return max(LEAST_THRESHOLD, float(self.evidence[-allowed]))
        freedom = self.weighing.noise.rank * self.weighing.basis.shape[1]
        return float(max(UNTESTED_THRESHOLD, UNTESTED_SHARE * freedom, 1.5 * self.evidence.max(initial=0)))

    def p_value(self, evidence: float) -> float | None:
        if not self.calibrated:
            return None
        return float((1 + np.sum(self.evidence >= evidence)) / (1 + len(self.evidence)))

    def widening(self, rows: Array) -> Array:
        """For each dipole, the factor on its covariance that makes its region hold 95 %.

        Each window of noise is added to these very dipoles, and their shift is worked out
        to first order. The factor is never below 1.
        """
        if not (self.calibrated and len(rows)) or self.weighing.geometry.space.kind == lik.POINTS:
            return np.ones(len(rows))
        distances = np.vstack(parallel_map(lambda i: self._shifts(i, rows), range(len(self.null.parts))))
        return np.asarray(np.maximum(1, np.quantile(distances, 0.95, axis=0) / CHI2_95))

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
        scales = np.maximum(own.blank.least_scale, (own.blank.offset + energies) / (2 * own.blank.exponent))
        shifts = matrix_power(expected, -0.5) @ weighted @ noise.reshape(len(noise), -1).T
        return np.asarray(np.sum(shifts**2, axis=1).T / scales[:, None])

    def describe(self) -> dict[str, Any]:
        """What the result says of the calibration. Warns if there was none."""
        if not self.calibrated:
            need = int(np.ceil(1 / self.false_alarm_rate - 1 - 1e-9))
            warn(
                f"The result is not calibrated: that needs {need} windows of noise or 8 trials, and "
                f"there are {len(self.null)} windows. Sources have no p-value and may be background, "
                "and regions may be too small. Give single trials or a longer recording of noise."
            )
        return {
            "calibrated": self.calibrated,
            "false_alarm_rate": self.false_alarm_rate,
            "windows": len(self.null),
            "origin": self.null.origin,
            "threshold": self.threshold,
        }
