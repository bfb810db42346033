"""Warnings about a group."""

from quietfield.base.errors import listing, option
from quietfield.report.diagnostics.catalogue import wording


@wording
def people_left_out(people: list[str], cause: str) -> str:
    return f"Left out of the group: {listing(people, 40)}: {cause.rstrip('.')}."


@wording
def people_doubted(people: list[str], cause: str, first: str) -> str:
    others = f" The same holds for {listing(people[1:], 6)}." * (len(people) > 1)
    return f"Person {people[0]}: {first}{others}"


@wording
def groups_other_sensors() -> str:
    return (
        "The groups were recorded with different sensors. The test compares only the fields that "
        "both sets of sensors can measure, so it may miss a difference. The amplitudes in the "
        "table can still depend on the sensors: to test those, choose equivalent channels for both "
        "groups."
    )


@wording
def contrast_unbalanced(contrast: str, total: float) -> str:
    return (
        f"The weights of the contrast {contrast!r} sum to {total:.3g}, so a response that all its "
        "conditions share will appear as an effect. To compare conditions, make the weights sum to "
        "0."
    )


@wording
def group_noise_unmeasured(people: list[str]) -> str:
    given = option("noise_window", python="noise=")
    return (
        f"No noise was measured in {listing(people, 6)}, so it is assumed to be white. The test "
        "remains valid, because it uses the variation between people, but the positions may be "
        "less precise. These people are not counted in the share of people who have a source. If "
        f"any stretch is free of the signal, give {given}."
    )


@wording
def group_has_own_method(keys: list[str]) -> str:
    return (
        f"These keys apply to each recording's job, and not to [group]: {listing(keys)}. A group "
        "is tested and localized by a method of its own."
    )


@wording
def covariates_unmatched(labels: list[str]) -> str:
    return (
        "These labels in the table of covariates match nobody in the group, so their rows are not "
        f"used: {listing(labels, 8)}. If these people should take part, give their data."
    )


@wording
def covariate_outlier(column: str, person: str) -> str:
    return (
        f"The value of {column!r} for {person} lies so far from the others' that this one person "
        "decides most of its effect. Check that it is not a typing error or a code for a missing "
        "value."
    )


@wording
def measures_not_shared(measures: list[str]) -> str:
    return (
        "These measures are not tested, since some people lack them or have them for other "
        f"frequencies: {listing(measures)}. Filter and epoch all recordings in the same way."
    )


@wording
def rhythms_other_sensors() -> str:
    return (
        "The groups were recorded with different sensors, which blur an effect differently. That "
        "alone can make the groups differ. Choose equivalent channels for both groups."
    )
