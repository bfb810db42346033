"""What a source's region allows for, beyond the spread that the model gives it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from quietfield.base.arrays import Array
from quietfield.core.doubts import warn
from quietfield.core.source import CHI2_95
from quietfield.methods.dipoles.aside import pair_for
from quietfield.methods.dipoles.descent import linearize
from quietfield.methods.dipoles.fit import with_each
from quietfield.methods.dipoles.model import Model
from quietfield.methods.dipoles.scan import Scanner

HIDDEN_WEIGHT = 0.3  # a shift that is sure to happen lies well inside the region that it gives
HIDDEN_TRIES = 2


@dataclass(frozen=True, eq=False)
class Regions:
    """`threshold` is the evidence that one more dipole would need. None if the count is given."""

    model: Model
    scanner: Scanner
    rows: Array
    threshold: float | None

    def around(self, index: int, position: Array, spread: Array) -> dict[str, Any]:
        """The covariance of a dipole to which the model gives `spread`, and its part from noise."""
        head = self.model.weighing.geometry.problem.head_error.covariance(position)
        spread, hidden = (spread + spread.T) / 2, self._hidden[index]
        return {
            "covariance": spread + hidden + head,
            "noise_covariance": self._noise_shares[index] * spread + hidden,
        }

    @cached_property
    def _noise_shares(self) -> Array:
        """How much of each dipole's spread is left without the allowances for the head."""
        weighing, count = self.model.weighing, len(self.rows)
        if weighing.misfit is None or (courses := self.model.courses(self.rows)) is None:
            return np.ones(count)
        near = linearize(self.model, self.rows, courses)
        responses = np.tensordot(np.linalg.inv(near.hessian), near.responses(), axes=1)
        responses = responses.reshape(count, 5, *responses.shape[1:])[:, :3]
        weighted = weighing.weigh(responses)
        from_noise = (weighing.covariances @ weighted[..., None])[..., 0]
        noise, whole = (np.sum(weighted * each, axis=(1, 2, 3)) for each in (from_noise, responses))
        own = replace(self.model, terms=weighing.blank).scale(courses.misfit) / courses.scale
        return np.asarray(np.clip(own * noise / np.maximum(whole, 1e-300), 0, 1))

    @cached_property
    def _hidden(self) -> Array:
        """(dipoles, 3, 3): from the shifts that the likeliest undetected dipoles would cause."""
        total, base = np.zeros((len(self.rows), 3, 3)), self.model.log_likelihood(self.rows)
        if self.threshold is None:
            return total
        new = self.scanner.candidates(self.model, self.rows, HIDDEN_TRIES)[0]
        for fit in with_each(self.model, self.rows, new):
            apart = fit.rows[:, :3] - self.rows[:, None, :3]
            shifts = apart[np.arange(len(apart)), np.argmin(np.sum(apart**2, axis=2), axis=1)]
            plausible = np.clip((fit.log_likelihood - base) / self.threshold, 0, 1)
            total += HIDDEN_WEIGHT * plausible * shifts[:, None] * shifts[..., None]
        for index, row in enumerate(self.rows):
            if split := pair_for(self.model, self.rows, index, self.threshold / 4):
                pair = split.rows[:2, :3]
                total[index] += (pair - row[:3]).T @ (pair - row[:3]) / CHI2_95
                warn("midline_may_be_pair", positions_mm=1e3 * pair)
        return total
