"""A group's result in words: the sentence for a paper, the table, and the methods."""

from collections import Counter

import numpy as np

from quietfield.base.errors import coordinates
from quietfield.group.permutation import TwoGroups
from quietfield.noise.maxima import FALSE_ALARM_RATE
from quietfield.report import paper, words
from quietfield.results.group import GroupFindings, source_rows


def p_text(group: GroupFindings, p_value: float) -> str:
    """Drawn permutations cannot show how far below their least p-value the true one lies."""
    run = group._run
    at_floor = not run.every and p_value <= 1.0001 / (run.test.draws + 1)
    return f"p {'≤' if at_floor else '='} {p_value:.2g}"


def contrast(group: GroupFindings) -> str:
    return " minus ".join(group._run.conditions)


def finding(group: GroupFindings) -> str:
    run = group._run
    sizes, (first, last) = Counter(member.group for member in run.members), run.window_ms
    sensors = " and ".join(sorted({kind for m in run.members for kind in m.sensors.split(" and ")}))
    significant, p_value = group.p_value <= FALSE_ALARM_RATE, p_text(group, group.p_value)
    named = {"response": "", "first minus second": ""}.get(contrast(group), f" ({contrast(group)})")
    text = f"From {first:z.0f} to {last:z.0f} ms, "
    if len(run.groups) == 2:
        names = ("people", "others") if run.groups == ["people", "versus"] else run.groups
        verb = "differed" if significant else "did not differ significantly"
        text += (
            f"the {sensors}{named} {verb} between {sizes[0]} {names[0]} and {sizes[1]} {names[1]}"
        )
    else:
        what = "difference between the conditions" if len(run.conditions) == 2 else "response"
        what = ("a " if significant else "no significant ") + what
        text += f"the {sensors} of {sizes[0]} people showed {what}{named}"
    spans = [f"{1e3 * a:z.0f} to {1e3 * b:z.0f}" for a, b in group.intervals]
    when = f"; significant from {words.joined(spans)} ms" if 0 < len(spans) < 4 else ""
    text += f" (permutation test, {p_value}{when})."
    if not (count := len(group.sources)):
        return text
    places = [_place(group, index) for index in range(count)]
    lead = "It was modelled with" if run.n_sources is not None else "It came from"
    sources = f"{paper.number(count)} shared source{'s' * (count > 1)}"
    return f"{text} {lead} {sources}{': ' if count > 1 else ', '}{words.joined(places)}."


def _place(group: GroupFindings, index: int) -> str:
    row = source_rows(group)[index]
    point = coordinates(1e3 * group.sources[index].position).replace("-", "−")
    facts = [f"MNI152 {point}", f"95 % region within {np.ceil(row['region_radius_mm']):.0f} mm"]
    return paper.where(group.places()[index], facts)


def shown(group: GroupFindings) -> dict[str, list[str]]:
    rows = source_rows(group)
    forms = {
        "MNI152 x, y, z (mm)": "{mni152_x_mm:z.0f}, {mni152_y_mm:z.0f}, {mni152_z_mm:z.0f}",
        "95 % radius (mm)": "{region_radius_mm:.0f}",
        "scatter (mm)": "{scatter_mm:.0f}",
        "peak (nAm)": "{amplitude_nAm:.3g}",
    }
    table = {"source": [str(row["source"]) for row in rows]}
    table["place"] = [str(place) for place in group.places()]
    table |= {title: [form.format(**row) for row in rows] for title, form in forms.items()}
    for title, key, form in (("at (ms)", "peak_ms", "z.0f"), ("people", "share_of_people", ".0%")):
        table[title] = ["–" if row[key] is None else format(row[key], form) for row in rows]
    return table | {"p-value": [p_text(group, r["p_value"])[2:].removeprefix("= ") for r in rows]}


def _range(values: list[float]) -> str:
    low, middle, high = np.percentile(values, [0, 50, 100])
    return f"{middle:.4g}" if low == high else f"a median of {middle:.4g} ({low:.4g} to {high:.4g})"


def methods(group: GroupFindings) -> str:
    run, members = group._run, group._run.members
    trials = [
        f"{_range(own)} trials for {name}"
        if set(own) != {1}
        else f"an unknown number of trials for {name}"
        for which, name in enumerate(run.conditions)
        if (own := [member.trials[which] for member in members])
    ]
    heads = {
        "template": "the template head (fsaverage)",
        "subject": "their own head",
        "sphere": "a sphere",
    }
    used = [
        f"{heads.get(kind, f'a {kind}')} in {n}"
        for kind, n in Counter(m.head for m in members).items()
    ]
    own_mni = sum(member.own_mni for member in members)
    flipped = (
        "swapping each person's conditions"
        if len(run.conditions) == 2
        else "flipping each person's sign"
    )
    how = "dealing people out anew between the groups" if len(run.groups) == 2 else flipped
    if run.test.origin == TwoGroups.origin:
        how += (
            ", after the response that all people have in common was taken off. The statistic was "
            "Welch's, and each p-value is the larger of that test's and a wild bootstrap's"
        )
    channels = _range([member.channels for member in members])
    noise = "measured"
    if any(each.code == "group_noise_unmeasured" for each in group.diagnostics):
        noise += " where there was a baseline, or else taken as white"
    parts = [
        f"The data of {len(members)} people were analysed with quietfield "
        f"{run.versions['quietfield']}"
        + f"; {len(run.left_out)} more were left out" * bool(run.left_out)
        + f". Each had {channels} channels, and {words.joined(trials)}.",
        f"The head model was {words.joined(used)}. Places were taken to MNI152 by a Talairach "
        f"transform in {own_mni}, and in the others by fitting the head of fsaverage (Fischl 1999)."
        if own_mni
        else f"The head model was {words.joined(used)}. Places were taken to MNI152 by fitting the "
        "head of fsaverage (Fischl 1999), which is approximate.",
        f"Each person's noise was {noise}, and drawn toward that of the others with their "
        "channels.",
        "Their signed sLORETA currents were tested by the largest statistic over space and time "
        f"in {'all ' * run.every}{run.test.draws + 1:,} permutations, {how}. The map is t along "
        "each place's best direction, corrected by its largest value in each permutation.",
    ]
    if group.sources:
        count = "set" if run.n_sources is not None else "chosen by the marginal likelihood"
        parts += [
            "Sources were dipoles at places that all people share, with a prior for grey matter "
            "and mirror pairs, and with each person's own orientation, size and course. Their "
            f"number was {count}. The fit was blind to the signs and labels that the test "
            "permutes. A region is that of the population's mean place, and allows for the choice "
            f"of people and for errors of the head model. {paper.naming(group._named.title, False)}"
        ]
    return " ".join(parts)
