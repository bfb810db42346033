"""The linear model over people: which effect is tested, and which covariates are nuisance."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quietfield.base.arrays import Array, unit
from quietfield.base.errors import InputError, listing, option
from quietfield.base.limits import require_count
from quietfield.core.warning import warn
from quietfield.noise.maxima import FALSE_ALARM_RATE

Column = Mapping[str, float | str]  # each person's value, by label
Columns = Mapping[str, Column]

MAX_PEOPLE = 1_000
SMALLEST_GROUP = 3  # two people are too few to show their group's spread
FEWEST_DEGREES = 4  # the fewest residual degrees of freedom
COLLINEAR = 1e-3  # a column is refused if the others leave less than this share of its variance
HIGH_LEVERAGE = 0.6  # one person's share of a tested covariate's variance


@dataclass(frozen=True, eq=False)
class Design:
    """The model y = X·β + Z·γ + ε over people, with the null hypothesis β = 0.

    | `effect` | `tested`, X (people, q) | β |
    | --- | --- | --- |
    | None | ones | the mean, at the average of the covariates |
    | a factor | an indicator for each of its `levels` but the last | that level less the last |
    | a number | the covariate, standardised | the change for one standard deviation |

    `nuisance` is Z (people, r): the other covariates, centred, after a column of ones unless the
    mean is tested. `groups` has each person's index into `levels`, and is 0 without a factor.
    """

    tested: Array
    nuisance: Array
    effect: str | None
    levels: list[str]
    groups: Array
    nuisance_names: list[str]

    @classmethod
    def of(
        cls,
        labels: Sequence[str],
        columns: Columns | None = None,
        effect: str | None = None,
        false_alarm_rate: float = FALSE_ALARM_RATE,
    ) -> "Design":
        """The design for these people. `effect` is the column to test; the others are nuisance.

        A column of text, or of only two different numbers, is a factor. An InputError names what
        makes the design unusable, such as too few people for that `false_alarm_rate`.
        """
        require_count(len(labels), MAX_PEOPLE, "people", "Analyse fewer of them.")
        values = {name: [own[label] for label in labels] for name, own in (columns or {}).items()}
        levels = [] if effect is None else _levels(values[effect])
        groups = np.zeros(len(labels), int)
        if effect is not None and levels:
            groups = np.array([levels.index(value) for value in values[effect]])
        _require_enough(effect, levels, groups, false_alarm_rate)
        coded = {name: _coded(name, own) for name, own in values.items()}
        _require_degrees_of_freedom(coded, len(labels))
        _require_independent(coded)
        ones = np.ones((len(labels), 1))
        others = {name: own - own.mean(axis=0) for name, own in coded.items() if name != effect}
        nuisance = np.hstack([ones, *others.values()])
        if effect is None:
            return cls(ones, nuisance[:, 1:], None, [], groups, list(others))
        names = [each if isinstance(each, str) else f"{effect} {each:g}" for each in levels]
        design = cls(coded[effect], nuisance, effect, names, groups, list(others))
        shares = design.tested_basis[:, 0] ** 2
        if not levels and shares.max() > HIGH_LEVERAGE:
            warn("covariate_outlier", column=effect, person=labels[int(shares.argmax())])
        return design

    @property
    def n_people(self) -> int:
        return len(self.tested)

    @property
    def degrees_of_freedom(self) -> int:
        return self.n_people - len(self._coefficients)

    @cached_property
    def nuisance_basis(self) -> Array:
        """(people, r): orthonormal columns that span Z."""
        return np.linalg.qr(self.nuisance)[0]

    @cached_property
    def tested_basis(self) -> Array:
        """(people, q): orthonormal columns for the part of X that Z does not explain."""
        basis, triangle = np.linalg.qr(self.without_nuisance(self.tested))
        return np.asarray(basis * np.sign(np.diag(triangle)))

    @cached_property
    def basis(self) -> Array:
        """(people, q + r): orthonormal columns that span the whole model."""
        return np.hstack([self.tested_basis, self.nuisance_basis])

    @cached_property
    def residual_shares(self) -> Array:
        """1 − h, for each person's leverage h: the share of their variance left in the residual."""
        return np.asarray(np.maximum(1 - np.sum(self.basis**2, axis=1), 1e-9))

    @cached_property
    def _coefficients(self) -> Array:
        return np.linalg.pinv(np.hstack([self.tested, self.nuisance]))

    @property
    def weights(self) -> Array:
        """(q, people): the estimate of β is `weights @ y`."""
        return self._coefficients[: self.tested.shape[1]]

    @cached_property
    def level_weights(self) -> Array:
        """(rows, people): weights for the model's predictions, at the average of the nuisance.

        There is one row for the mean, or one for each level of a factor. A numeric covariate has
        two: one standard deviation above its mean, and one below.
        """
        if self.effect is None:
            return self.weights
        settings = np.eye(len(self.levels))[:, :-1] if self.levels else np.array([[1.0], [-1.0]])
        average = np.tile(self.nuisance.mean(axis=0), (len(settings), 1))
        return np.asarray(np.hstack([settings, average]) @ self._coefficients)

    def without_nuisance(self, values: Array) -> Array:
        """The residuals of `values` (people, ...) under the null hypothesis."""
        return _residuals(self.nuisance_basis, values)

    def interval(self, weights: Array, values: Array) -> tuple[Array, Array]:
        """The estimate Σ w·y for `values` (people, ...), and the half-width of its 95 % interval.

        The variance is Σ w²·r² / (1 − h), for the residuals r (HC2; MacKinnon and White 1985).
        """
        from scipy.special import stdtrit

        factors = weights**2 / self.residual_shares
        variance = np.tensordot(factors, _residuals(self.basis, values) ** 2, 1)
        contributing = factors.sum() ** 2 / np.sum(factors**2)
        degrees = np.clip(contributing - 1, 1, self.degrees_of_freedom)
        return np.tensordot(weights, values, 1), stdtrit(degrees, 0.975) * np.sqrt(variance)


def _residuals(basis: Array, values: Array) -> Array:
    if not basis.shape[1]:
        return values
    basis = basis.astype(np.result_type(values, np.float32))
    return np.asarray(values - np.tensordot(basis, np.tensordot(basis.T, values, 1), 1))


def _levels(values: Sequence[float | str]) -> list[float | str]:
    """A factor's levels, in the order in which people have them. A numeric covariate has none."""
    distinct = list(dict.fromkeys(values))
    return distinct if len(distinct) <= 2 or isinstance(distinct[0], str) else []


def _coded(name: str, values: Sequence[float | str]) -> Array:
    """(people, columns): a factor's indicators, or a standardised covariate."""
    levels = _levels(values)
    if len(levels) == 1:
        raise InputError(
            f"The covariate {name!r} is constant: everyone has {levels[0]!r}. Remove that column, "
            f"or name the columns to control for with {option('nuisance')}."
        )
    if levels:
        return np.array([[value == level for level in levels[:-1]] for value in values], float)
    numbers = np.array(values, float)[:, None]
    return np.asarray((numbers - numbers.mean()) / numbers.std(ddof=1))


def _require_degrees_of_freedom(coded: Mapping[str, Array], n_people: int) -> None:
    widths = Counter({name: own.shape[1] for name, own in coded.items()})
    if n_people - 1 - widths.total() >= FEWEST_DEGREES:
        return
    widest, width = widths.most_common(1)[0]
    hint = f" The column {widest!r} alone has {width + 1} different values." * (width > 2)
    raise InputError(
        f"{n_people} people are too few for the covariates {listing(map(repr, coded))}.{hint} "
        f"Remove columns, or name those to control for with {option('nuisance')}."
    )


def _require_independent(coded: Mapping[str, Array]) -> None:
    if len(coded) < 2:
        return
    owners = np.repeat(list(coded), [own.shape[1] for own in coded.values()])
    matrix = np.hstack(list(coded.values()))
    _, sizes, directions = np.linalg.svd(unit((matrix - matrix.mean(axis=0)).T).T, False)
    if sizes[-1] ** 2 < COLLINEAR / 2:
        involved = dict.fromkeys(owners[np.abs(directions[-1]) > 0.05].tolist())
        raise InputError(
            f"The covariates {listing(map(repr, involved))} are collinear: one follows from the "
            "rest, so their effects cannot be told apart. Remove one of them, or name the columns "
            f"to control for with {option('nuisance')}."
        )


def n_arrangements(effect: str | None, groups: Array) -> int:
    """How many permutations differ by more than the effect's sign."""
    sizes = np.bincount(groups).tolist()
    if effect is None:
        return int(2 ** len(groups) // 2)
    if len(sizes) < 2:
        return math.factorial(len(groups)) // 2
    equal = math.prod(map(math.factorial, Counter(sizes).values()))
    return math.factorial(len(groups)) // math.prod(map(math.factorial, sizes)) // equal


def _require_enough(
    effect: str | None, levels: Sequence[float | str], groups: Array, rate: float
) -> None:
    sizes = np.bincount(groups)
    possible = n_arrangements(effect, groups) >= round(1 / rate)
    test = f"a test at {100 * rate:g} %"
    if len(levels) > 1 and not (possible and sizes.min() >= SMALLEST_GROUP):
        counted = listing(f"{n} ({level})" for level, n in zip(levels, sizes, strict=True))
        raise InputError(
            f"The groups of {effect!r} have {counted} people, which are too few for {test}. Each "
            f"needs at least {SMALLEST_GROUP}, and two groups need at least 3 and 4."
        )
    fewest = max(6, math.ceil(math.log2(1 / rate)) + 1 if effect is None else 0)
    if len(groups) < fewest or not possible:
        raise InputError(
            f"Too few people for {test}: there are {len(groups)}, and it needs at least "
            f"{max(fewest, len(groups) + 1)}. Give more, or localize each person alone."
        )
