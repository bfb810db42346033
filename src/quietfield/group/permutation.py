"""The permutation test of a linear model over people, for any array of people × features.

The statistic is a t that allows each person a different variance (HC2). For a mean it is Student's
t, and for two groups Welch's. It is computed anew in each permutation (Janssen 1997). The residuals
of the nuisance model are permuted (Freedman and Lane 1983; Winkler and others 2014).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np

from quietfield.base.arrays import Array, gram, matrix_power, span
from quietfield.base.compute import blocks, parallel_map
from quietfield.base.errors import InputError, option, require_range
from quietfield.group.design import Design, n_arrangements
from quietfield.noise.maxima import FALSE_ALARM_RATE, Maxima

PERMUTATIONS, MAX_PERMUTATIONS = 1999, 50_000
BLOCK_VALUES = 400_000  # that are computed at once, so that they stay in the processor's cache
TIE = 1 + 1e-4  # a tie counts against the data, whatever the rounding
SIGNS = "people's signs"
ORDERS_AND_SIGNS = "people dealt out anew between the groups, and the signs of their deviations"

# From t (draws, features) and the effects (components, draws, features) to one value for each draw.
Summary = Callable[[Array, Array], Array]


def check_draws(permutations: int, false_alarm_rate: float) -> None:
    require_range("The number of permutations", permutations, 99, MAX_PERMUTATIONS)
    require_range("The false alarm rate", false_alarm_rate, 0.001, 0.5)
    if (permutations + 1) * false_alarm_rate < 1 - 1e-9:
        raise InputError(
            f"{permutations} permutations give no p-value as low as {false_alarm_rate:g}. Raise "
            f"{option('permutations')} to {round(1 / false_alarm_rate)} or more."
        )


@dataclass(frozen=True, eq=False)
class PermutationTest:
    """A set of permutations for one design.

    In each draw, person i's residual is multiplied by `signs[draw, i]` and assigned to the row
    `rows[draw, i]` of the design. Draw 0 is the unpermuted data.

    A mean is tested by flipping signs, which is exact if people's values are symmetric about zero.
    Any other effect is tested against the stricter of two null distributions. The draws before
    `first_bootstrap` reorder people, which is exact if all have the same variance. The others flip
    signs and keep the order (a wild bootstrap), which preserves each person's own variance. With
    `is_exhaustive`, the draws before `first_bootstrap` are all that exist.
    """

    design: Design
    rows: Array
    signs: Array
    first_bootstrap: int
    is_exhaustive: bool
    false_alarm_rate: float

    @classmethod
    def of(
        cls,
        design: Design,
        permutations: int = PERMUTATIONS,
        seed: int = 0,
        false_alarm_rate: float = FALSE_ALARM_RATE,
    ) -> "PermutationTest":
        rng = np.random.default_rng([seed, 7])
        people = np.arange(design.n_people, dtype=np.int16)
        few = n_arrangements(design.effect, design.groups) <= permutations + 1
        unchanged = np.ones((1, len(people)), np.int8)
        flips = rng.choice(np.array([-1, 1], np.int8), (permutations, len(people)))
        if design.effect is None:
            if few:
                rest = product((1, -1), repeat=len(people) - 1)
                flips = np.array([(1, *each) for each in rest], np.int8)[1:]
            signs = np.vstack([unchanged, flips])
            rows = np.broadcast_to(people, signs.shape)
            return cls(design, rows, signs, len(signs), few, false_alarm_rate)
        is_exhaustive = few and len(design.levels) == 2 and not design.nuisance_names
        if is_exhaustive:
            orders = _all_splits(design.groups)
        else:
            orders = np.vstack([people, rng.permuted(np.tile(people, (permutations, 1)), axis=1)])
        rows = np.vstack([orders, np.tile(people, (permutations, 1))])
        signs = np.vstack([np.repeat(unchanged, len(orders), axis=0), flips])
        return cls(design, rows, signs, len(orders), is_exhaustive, false_alarm_rate)

    def run(
        self, values: Array, summary: Summary | None = None, best_direction: bool = False
    ) -> tuple[Array, Array, Array]:
        """Test `values`, which are (people, features) or vectors (people, features, k).

        Returns the data's t (features,), which has no sign; its effects (q·k, features), which
        point as β does; and the `summary` of each further draw, by default its largest t.

        t² is the squared length of the effect, over its variance summed over all directions. With
        `best_direction`, t is taken along the direction in which it is largest (Hotelling's T),
        which each draw chooses anew.
        """
        residuals = self._standardised(values, best_direction)
        if best_direction and self.design.tested_basis.shape[1] == 1:
            pairs = zip(*np.triu_indices(len(residuals)), strict=True)
            squares = np.array(
                [residuals[a] * residuals[b] * (1 if a == b else 2) for a, b in pairs]
            )
        else:
            best_direction = False
            squares = np.einsum("knf,knf->nf", residuals, residuals)

        def summarised(draws: slice) -> Array:
            t_values, effects = self._statistic(residuals, squares, draws, best_direction)
            t_values *= TIE
            return t_values.max(axis=1) if summary is None else summary(t_values, effects)

        size = max(BLOCK_VALUES // (residuals[:, 0].size * len(self._variance[1])), 8)
        size = max(size, self.design.n_people // 8)
        summaries = np.concatenate(parallel_map(summarised, blocks(len(self.rows), size)))
        t_values, effects = self._statistic(residuals, squares, slice(0, 1), best_direction)
        return t_values[0], effects[:, 0], summaries[1:]

    def null(self, summaries: Array) -> Maxima:
        """The null distribution of the `summaries` that `run` gave, with its p-values.

        Of two null distributions the larger value is taken at each rank, which gives the larger of
        their p-values.
        """
        if self.design.effect is None:
            return Maxima(summaries, SIGNS, self.false_alarm_rate)
        reordered = np.sort(summaries[: self.first_bootstrap - 1])
        flipped = np.sort(summaries[self.first_bootstrap - 1 :])
        ranks = np.arange(1, len(reordered) + 1) * (len(flipped) + 1) / (len(reordered) + 1)
        stricter = np.maximum(reordered, flipped[np.ceil(ranks).astype(int) - 1])
        return Maxima(stricter, ORDERS_AND_SIGNS, self.false_alarm_rate)

    def p_values(self, values: Array) -> Array:
        """Each feature's p-value, corrected over all of them by the largest t of each draw."""
        t_values, _, maxima = self.run(values)
        return np.array(list(map(self.null(maxima).p_value, t_values)))

    def _standardised(self, values: Array, whiten: bool) -> Array:
        """(k, people, features): the nuisance model's residuals, each feature at unit size."""
        values = values.reshape(*values.shape[:2], -1)
        size = np.maximum(values.max(axis=(0, 2)), -values.min(axis=(0, 2)))
        scaled = np.asarray(values / np.where(size > 0, size, 1)[:, None], np.float32)
        residuals = self.design.without_nuisance(scaled)
        # A feature that the nuisance explains wholly has only rounding errors left.
        residuals *= (np.einsum("nfk,nfk->f", residuals, residuals) > 1e-10 * len(values))[:, None]
        if whiten:
            by_feature = residuals.swapaxes(0, 1)
            whitener = matrix_power(gram(by_feature.mT).astype(float), -0.5, 1e-4)
            residuals = (by_feature @ whitener.astype(np.float32)).swapaxes(0, 1)
        return np.ascontiguousarray(np.moveaxis(residuals, 2, 0))

    @cached_property
    def _variance(self) -> tuple[Array, Array, Array]:
        """a (people,), λ (m,) and U (people, m), which give the effect's variance quickly.

        The variance is Σ a·r², for the residuals r = (I − H)·y of the whole model. That equals Σ
        a·y² + Σ λ·(Uᵀy)², since (I − H)·diag(a)·(I − H) differs from diag(a) by a low rank. U spans
        the model, so the effect also follows from Uᵀy.
        """
        design = self.design
        factors = np.sum(design.tested_basis**2, axis=1) / design.residual_shares
        basis = span(np.hstack([design.basis, factors[:, None] * design.basis]))
        left = basis - design.basis @ (design.basis.T @ basis)
        values, vectors = np.linalg.eigh((left.T * factors) @ left - (basis.T * factors) @ basis)
        return factors.astype(np.float32), values.astype(np.float32), basis @ vectors

    def _statistic(
        self, residuals: Array, squares: Array, draws: slice, best_direction: bool
    ) -> tuple[Array, Array]:
        """`squares` are the residuals' squared lengths, or for `best_direction` their products."""
        factors, values, basis = self._variance
        rows, signs = self.rows[draws], self.signs[draws]
        k, n_people, n_features = residuals.shape
        moved = (basis.T.astype(np.float32)[:, rows] * signs).reshape(-1, n_people)
        loads = (moved @ residuals).reshape(k, len(values), len(rows), n_features)
        to_effects = (self.design.tested_basis.T @ basis).astype(np.float32)
        if to_effects.size == 1:  # a mean, for which einsum is slow
            effects = to_effects.item() * loads[:, 0]
        else:
            effects = np.einsum("qm,kmdf->qkdf", to_effects, loads).reshape(-1, *loads.shape[2:])
        lengths = np.einsum("cdf,cdf->df", effects, effects)
        weights = factors[rows[:1] if (rows == rows[0]).all() else rows]
        if best_direction:
            products = iter(weights @ squares)
            variance = np.zeros_like(lengths)
            for a in range(k):
                variance += effects[a] * sum(next(products) * effects[b] for b in range(a, k))
            for value, own in zip(values, loads.swapaxes(0, 1), strict=True):
                variance += value * np.einsum("kdf,kdf->df", effects, own) ** 2
            variance /= lengths + 1e-30
        elif to_effects.size == 1:
            variance = lengths * (values[0] / to_effects.item() ** 2) + weights @ squares
        else:
            variance = np.einsum("m,mdf->df", values, np.einsum("kmdf,kmdf->mdf", loads, loads))
            variance += weights @ squares
        lengths /= np.maximum(variance, 1e-6 * lengths + 1e-30, out=variance)
        return np.sqrt(lengths, out=lengths), effects


def _all_splits(groups: Array) -> Array:
    """The design's rows (splits, people) for every split into two groups, the true one first."""
    order = np.argsort(groups, kind="stable")
    size = int(np.sum(groups == 0))
    splits = []
    for first in combinations(range(len(groups)), size):
        if 2 * size != len(groups) or first[0] == 0:
            rest = [index for index in range(len(groups)) if index not in first]
            rows = np.empty(len(groups), np.int16)
            rows[order[[*first, *rest]]] = order
            splits.append(rows)
    return np.array(splits)
