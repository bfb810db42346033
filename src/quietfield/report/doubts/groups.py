"""Doubts about a group."""

from quietfield.base.errors import listing
from quietfield.report.doubts.catalogue import wording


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
        "The two groups were recorded with different sensors, which alone can make them differ. "
        "Choose like channels for both."
    )


@wording
def group_sources_weak(p_value: float) -> str:
    return (
        f"There is an effect, but not at the places that explain people's data best (the least "
        f"p-value is {p_value:.2g}). The listed source was sought from the map's peak, so a test "
        "on its amplitudes is circular. Report the window's p-value."
    )


@wording
def groups_other_spread(ratio: float) -> str:
    return (
        f"People vary {ratio:.1f} times as much in one group as in the other, as fewer trials can "
        "make them. The test asks whether the groups are alike in all, so a p-value near 0.05 may "
        "come from that. Match the numbers of trials."
    )
