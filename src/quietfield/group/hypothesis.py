"""What is asked of a group, as both the library and the command state it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from quietfield.core.warning import silenced, warn
from quietfield.group.contrasts import Contrasts, is_difference
from quietfield.group.design import Columns, Design
from quietfield.read.covariates import read_covariates

VERSUS = "versus"  # the column that says which of two lists a person was given in


@dataclass(frozen=True)
class Hypothesis:
    """The `contrasts` within each person, and the linear model between people.

    `groups` names the one or two lists in which people were given. `effect` is the tested column,
    or None for the mean.
    """

    contrasts: Contrasts
    groups: tuple[str, ...]
    columns: Columns
    effect: str | None

    @classmethod
    def of(
        cls,
        contrasts: Contrasts,
        groups: Sequence[str],
        sides: Mapping[str, int],
        false_alarm_rate: float,
        covariates: Any = None,
        effect: str | None = None,
        nuisance: Sequence[str] | None = None,
        left_out: Sequence[str] = (),
    ) -> "Hypothesis":
        """`sides` has each person's index into `groups`. Two groups are the effect by default.

        A design that could not be tested is refused here, before anyone's data are prepared.
        """
        for name, weights in zip(contrasts.names, contrasts.matrix, strict=True):
            if weights.min() < 0 < weights.max() and not is_difference(weights):
                warn("contrast_unbalanced", contrast=name, total=float(weights.sum()))
        columns, effect = read_covariates(covariates, list(sides), effect, nuisance, left_out)
        if len(groups) > 1:
            named: dict[str, float | str] = {label: groups[side] for label, side in sides.items()}
            columns = {VERSUS: named} | columns
            effect = effect or VERSUS
        made = cls(contrasts, tuple(groups), columns, effect)
        if not left_out:  # otherwise the message must also say who is left out, and why
            with silenced():
                made.design(list(sides), false_alarm_rate)
        return made

    def design(self, labels: Sequence[str], false_alarm_rate: float) -> Design:
        """The design for the people with these labels."""
        return Design.of(labels, self.columns, self.effect, false_alarm_rate)
