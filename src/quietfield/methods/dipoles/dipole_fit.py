"""The best fit of the model that `bayes` samples."""

from dataclasses import dataclass
from typing import ClassVar

from quietfield.core.estimate import Estimate
from quietfield.inference.sampler import Budget, sample
from quietfield.methods.dipoles.answer import Answer
from quietfield.methods.dipoles.matching import Matched
from quietfield.methods.dipoles.posing import DipoleMethod
from quietfield.methods.dipoles.review import reviewed
from quietfield.methods.problem import Problem

SHORT = Budget(chains=2, max_steps=8000, r_hat=1.05, ess=100)


@dataclass(frozen=True, kw_only=True)
class DipoleFit(DipoleMethod):
    """Fixed dipoles, fitted jointly from a global start. They may be fully correlated.

    Two short chains around the best fits choose the count and give the regions.
    The options are those of `Bayes`, except those of its sampler.
    """

    name: ClassVar[str] = "dipole-fit"

    def solve(self, problem: Problem) -> Estimate:
        posed = self._pose(problem)
        sampled = sample(posed.model.target, posed.peaks_after, SHORT, problem.seed)
        return reviewed(Answer(Matched.of(posed, posed.model, sampled.draws), True), self)
