"""The point estimate of the model that `bayes` samples."""

from dataclasses import dataclass
from typing import ClassVar

from quietfield.core.estimate import Estimate
from quietfield.core.source import signed
from quietfield.methods.dipoles.descent import linearize
from quietfield.methods.dipoles.options import DipoleMethod
from quietfield.methods.problem import Problem
from quietfield.methods.subspace import decompose


@dataclass(frozen=True, kw_only=True)
class DipoleFit(DipoleMethod):
    """Fixed dipoles, fitted jointly from a global start. They may be fully correlated.

    Covariances come from the curvature at the fit, so they miss a second peak elsewhere.
    The options are those of `Bayes`, but for the sampler's.
    """

    name: ClassVar[str] = "dipole-fit"

    def solve(self, problem: Problem) -> Estimate:
        start = self._start(problem)
        fit, evidence = start.passed
        model, calibration, rows = start.model, start.calibration, fit.rows
        sources = []
        if len(rows) and (courses := model.courses(rows)):
            covariance = linearize(model, rows, courses).covariance
            orientations, moments = model.moments(rows, courses.mean)
            widening, regions = calibration.widening(rows), start.regions(fit)
            for d, (row, (first, last)) in enumerate(
                zip(rows, model.active_times(rows), strict=True)
            ):
                spread = start.grid_variance(row)
                if not spread.any():
                    spread = widening[d] * covariance[5 * d : 5 * d + 3, 5 * d : 5 * d + 3]
                more = {
                    "p_value": calibration.p_value(evidence[d]),
                    "active": (float(first), float(last)),
                }
                more |= regions.around(d, row[:3], spread)
                sources.append(signed(row[:3], orientations[d], moments[d], **more))
        return Estimate(
            sources,
            eigenvalues=decompose(problem.whitened)[0],
            details=start.details(sources, fit),
            fit=start.quality(sources),
        )
