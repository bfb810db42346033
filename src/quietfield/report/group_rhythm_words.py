"""A test of a group's rhythms in words: the sentences, the tables and the methods for a paper."""

from typing import Any

import numpy as np

from quietfield.group.clusters import FORMING_P
from quietfield.group.contrasts import is_difference
from quietfield.group.lattice import STEP
from quietfield.group.power_effects import NEIGHBOURS, PLACE_ERROR, T_POWER, RhythmCluster
from quietfield.group.power_filters import LOADING
from quietfield.group.power_person import POWER, TIME_FREQUENCY, Measure
from quietfield.oscillations.bands import in_hz
from quietfield.report import (
    group_methods,
    group_words,
    numbers,
    paper,
    rhythm_words,
    tables,
    words,
)
from quietfield.report.group_words import p_cell, p_text
from quietfield.results.group_rhythms import (
    GroupRhythmFindings,
    cluster_rows,
    people_rows,
    source_rows,
    unit_of,
)

MOST_CLUSTERS = 2  # of one contrast and measure, that the sentences name
EDGE_MEASURES = {
    "wpli": "debiased squared wPLI",
    "imcoh": "debiased squared imaginary coherence",
    "envelope": "orthogonalised envelope correlation",
}
EDGE_CAUTION = (
    "Connectivity also changes with power and with leakage, so a difference in it need not be a "
    "difference in coupling."
)


def band_title(measure: Measure) -> str:
    hertz = in_hz(measure.hertz) if measure.hertz else ""
    return hertz if measure.band == hertz else f"{measure.band} ({hertz})"


def title(measure: Measure) -> str:
    """Such as `alpha (8–13 Hz) power`."""
    if measure.kind == TIME_FREQUENCY:
        return "time-frequency power"
    if measure.kind == POWER:
        return f"{'relative ' * bool(measure.broadband)}{band_title(measure)} power"
    return f"{band_title(measure)} {EDGE_MEASURES[measure.kind]}"


def _signed(value: float, unit: str) -> str:
    return f"{value:+.{2 if abs(value) < 10 else 3}g} {unit}".strip().replace("-", "−")


def _size(group: GroupRhythmFindings, value: float, unit: str) -> str:
    """A sentence names the higher group first, so a difference of groups has no sign there."""
    run = group._run
    is_between = run.effect is not None and run.groups == run.levels
    return f"a difference of {_signed(value, unit)[1:]}" if is_between else _signed(value, unit)


def findings(group: GroupRhythmFindings) -> list[str]:
    """A sentence with the result of the test, and then one paragraph for each effect."""
    run = group._run
    who = f"the {group_words.sensors(run)} of {len(run.members)} people"
    when = f" from {numbers.span(*run.window_ms)}" if run.window_ms else ""
    allowing = f", allowing for {group_words.covariates(run)}" if run.covariates else ""
    test = f"cluster permutation test, {p_text(group, group.p_value)}"
    if len(run.contrasts) == len(group._measures) == 1:
        best = min(group.clusters, key=lambda each: each.p_value, default=None)
        claim = _claim(group, next(iter(run.contrasts)), best)
        first = f"In {who}, {title(group._measures[0])}{when} {claim}{allowing} ({test})."
        others = [_paragraph(group, each) for each in group.clusters if each is not best]
        return [first, *([_where(group, best)] if best else []), *others[:MOST_CLUSTERS]]
    subject = title(group._measures[0]) if len(group._measures) == 1 else "rhythms"
    claim = "showed an effect" if group.clusters else "showed no significant effect"
    if len(run.contrasts) == 1:
        claim = _claim(group, next(iter(run.contrasts)), None, bool(group.clusters))
    else:
        count = len({cluster.contrast for cluster in group.clusters})
        claim += f" in {paper.number(count) if count else 'any'} of "
        claim += f"{paper.number(len(run.contrasts))} contrasts"
    paragraphs = [f"In {who}, {subject}{when} {claim}{allowing} ({test})."]
    for contrast in run.contrasts:
        for measure in group.measures:
            own = group._clusters_of(measure, contrast)[:MOST_CLUSTERS]
            paragraphs += [_paragraph(group, cluster) for cluster in own]
    if any(len(cluster.peak) == 2 for cluster in group.clusters):
        paragraphs.append(EDGE_CAUTION)
    return paragraphs


def _claim(
    group: GroupRhythmFindings, contrast: str, cluster: RhythmCluster | None, found: bool = False
) -> str:
    """The direction of a cluster; or else only whether any effect was `found`."""
    run = group._run
    weights = np.array(run.contrasts[contrast])
    sides = [
        [n for n, w in zip(run.conditions, weights, strict=True) if w * s > 0] for s in (1, -1)
    ]
    is_pair = len(sides[0]) == len(sides[1]) == 1
    first, second = (_condition(own[0]) if own else "" for own in sides)
    named = f"the contrast {contrast}"
    if run.effect is None and is_pair:
        if cluster is not None:
            return f"was {'higher' if cluster.effect > 0 else 'lower'} in {first} than in {second}"
        verb = "differed" if found else "did not differ significantly"
        return f"{verb} between {first} and {second}"
    if run.effect is None:
        if cluster is not None:
            return f"had a {'positive' if cluster.effect > 0 else 'negative'} effect in {named}"
        return f"showed {'an' if found else 'no significant'} effect in {named}"
    within = f"in {first} relative to {second} " if is_pair else f"in {named} " * bool(second)
    if run.groups != run.levels:
        verb = "varied" if found else "did not vary significantly"
        if cluster is not None:
            verb = "rose" if cluster.effect > 0 else "fell"
        return f"{within}{verb} with {run.effect}"
    if cluster is not None and cluster.larger is not None:
        higher, lower = (_group(group, name) for name in cluster.larger)
        return f"{within}was higher in {higher} than in {lower}"
    verb = "differed" if found else "did not differ significantly"
    return f"{within}{verb} between {group_words.group_sizes(run)}"


def _condition(name: str) -> str:
    if name.startswith("baseline of "):
        return "its baseline"
    plain = {"first": "the first condition", "second": "the second", "response": "the data"}
    return (plain | {"baseline": "the baseline", "noise": "the reference recording"}).get(
        name, name
    )


def _group(group: GroupRhythmFindings, name: str) -> str:
    run = group._run
    count = sum(run.groups[member.group] == name for member in run.members)
    plain = {"people": "the first group", "versus": "the second group"}
    return f"{plain.get(name, f'group {name}')} (n = {count})"


def _paragraph(group: GroupRhythmFindings, cluster: RhythmCluster) -> str:
    subject = title(group._measures[group._number(cluster.measure)])
    claim, p_value = _claim(group, cluster.contrast, cluster), p_text(group, cluster.p_value)
    return f"{subject[0].upper()}{subject[1:]} {claim} ({p_value}). {_where(group, cluster)}"


def _where(group: GroupRhythmFindings, cluster: RhythmCluster) -> str:
    index, measure = group.clusters.index(cluster), group._measures[group._number(cluster.measure)]
    unit = unit_of(group, measure)
    if group._layout is None:
        rows = [row for row in source_rows(group) if row["cluster"] == index + 1]
        return f"The effect peaked {words.joined([_peak(group, row, unit) for row in rows])}."
    row, size = cluster_rows(group)[index], _size(group, cluster.effect, unit)
    area = group.names[cluster.peak[0]]
    if measure.kind == POWER:
        covered = f"{int(cluster.mask.sum())} of the {len(group.names)} areas"
        return f"Its cluster covered {covered}, and peaked near the {area} ({size})."
    if measure.kind == TIME_FREQUENCY:
        hertz, time = group.frequencies[cluster.peak[1]], 1e3 * group.times[cluster.peak[2]]
        span = numbers.span(row["from_ms"], row["to_ms"])
        extent = f"{in_hz((row['from_hz'], row['to_hz']))} and {span}"
        peak = f"{hertz:g} Hz and {time:z.0f} ms".replace("-", "−")
        return f"Its cluster spanned about {extent}, and peaked near the {area} at {peak} ({size})."
    return (
        f"Its cluster had {int(cluster.mask.sum())} edges, and peaked between the {area} and the "
        f"{group.names[cluster.peak[1]]} ({size})."
    )


def _peak(group: GroupRhythmFindings, row: dict[str, Any], unit: str) -> str:
    index = row["source"] - 1
    point = numbers.point(1e3 * group.sources[index].position)
    facts = [f"MNI152 {point}", f"95 % region within {numbers.radius(row['region_radius_mm'])} mm"]
    return paper.where(group.places()[index], [*facts, _size(group, row["change_db"], unit)])


def test_table(group: GroupRhythmFindings) -> dict[str, list[str]]:
    """The corrected p-value of each measure, with a column for each contrast."""
    table = {"measure": [title(measure) for measure in group._measures]}
    for contrast, own in group._run.measure_p_values.items():
        cells = [p_cell(group, own[name]) if name in own else "–" for name in group.measures]
        table[f"p-value of {contrast}" if len(group._run.contrasts) > 1 else "p-value"] = cells
    return table


def cluster_table(group: GroupRhythmFindings) -> dict[str, list[str]]:
    rows = cluster_rows(group)
    table = {"cluster": [str(row["cluster"]) for row in rows]}
    if len(group._run.contrasts) > 1:
        table["contrast"] = [row["contrast"] for row in rows]
    table["measure"] = [row["measure"] for row in rows]
    table["p-value"] = [p_cell(group, row["p_value"]) for row in rows]
    table["peak's place"] = [row["peak"] for row in rows]
    table["effect there"] = [_signed(row["effect"], row["unit"]) for row in rows]
    if any(row["larger"] for row in rows):
        table["larger for"] = [row["larger"] for row in rows]
    return table


def source_table(group: GroupRhythmFindings) -> dict[str, list[str]]:
    rows, unit = source_rows(group), unit_of(group, group._measures[0])
    table = {"peak": [str(row["source"]) for row in rows]}
    if len(group._run.contrasts) > 1:
        table["contrast"] = [row["contrast"] for row in rows]
    return table | {
        "place": [str(place) for place in group.places()],
        "MNI152 x, y, z (mm)": tables.points(rows, "mni152"),
        "95 % radius (mm)": tables.radii(rows, "region_radius_mm"),
        "effect": [_signed(row["change_db"], unit) for row in rows],
        "cluster's p-value": [p_cell(group, row["p_value"]) for row in rows],
    }


def people_table(group: GroupRhythmFindings) -> dict[str, list[str]]:
    rows = people_rows(group)
    left_out = ["warnings", *["group"] * (len(group._run.groups) == 1)]
    keys = [key for key in rows[0] if key not in left_out]
    return {key.replace("_", " of ", 1): [str(row[key]) for row in rows] for key in keys}


def methods(group: GroupRhythmFindings) -> str:
    run = group._run
    known = [member.processing for member in run.members if member.processing]
    noun = "segments" if run.window_ms is None else "trials"
    parts = [group_methods.people(run, noun), group_methods.sampling(known)]
    parts += [*group_methods.eyes(known), group_methods.heads(run), _filters(group)]
    parts += _measures(group)
    if baselines := [each.baseline_ms for each in known if each.baseline_ms]:
        span = numbers.span(*np.median(baselines, axis=0))
        parts.append(
            f"Each condition's baseline was from {span}, and was measured in the same way."
        )
    neighbours = "Neighbouring points"
    if group._layout is not None:
        neighbours = (
            f"Neighbours (each area's {NEIGHBOURS} nearest, adjacent frequencies and times, and "
            "edges with one area in common whose other areas are neighbours)"
        )
    plain = " for band power and of |t| otherwise" * any(m.kind != POWER for m in group._measures)
    over = ["space", *["the measures"] * (len(group.measures) > 1)]
    over += ["the contrasts"] * (len(run.contrasts) > 1)
    parts += [
        group_methods.model(run, "Log power" if len(group.measures) == 1 else "Each measure") + ".",
        f"{neighbours} with |t| > {run.cluster_threshold:.2f} (uncorrected p < {FORMING_P:g}) and "
        "one sign formed clusters (Maris and Oostenveld 2007). "
        f"Their mass, the sum of |t| to the power {T_POWER}{plain}, was compared with the largest "
        f"in {group_methods.permutations(run)}",
        f"The familywise error over {words.joined(over)} was held at "
        f"{run.test.false_alarm_rate:g}.",
    ]
    if group.sources:
        parts.append(
            "Sources are the peaks of the effect in each cluster. Each 95 % region covers the "
            f"peaks of a wild bootstrap over people, widened by {1e3 * PLACE_ERROR:g} mm along "
            f"each axis for errors of the head model. {paper.naming(group._named.title, False)}"
        )
    return " ".join(parts)


def _filters(group: GroupRhythmFindings) -> str:
    is_ratio = all(is_difference(np.array(own)) for own in group._run.contrasts.values())
    if group._layout is None and not is_ratio:
        return (
            f"Power was estimated at each point of an {1e3 * STEP:g} mm grid in MNI152. So that "
            "the DICS filters (Gross 2001) could not depend on a person's power, they were "
            "computed for the cross-spectrum of a uniformly active brain, with free orientations."
        )
    if group._layout is None:
        given = group._run.regularization
        return (
            f"Each person had one DICS filter (Gross 2001) at each point of an {1e3 * STEP:g} mm "
            "grid in MNI152, along the orientation with the most power. It was fitted to the real "
            "cross-spectrum of all conditions together, regularised by "
            f"{LOADING if given is None else given:g} of the mean eigenvalue."
        )
    return (
        f"Each of {len(group.names)} areas of {paper.atlas(group._named.title, False)} was "
        "represented by the first principal component of its depth-weighted minimum-norm "
        "currents, fitted to all of a person's conditions together."
    )


def _measures(group: GroupRhythmFindings) -> list[str]:
    run = group._run
    powers = [measure for measure in group._measures if measure.kind == POWER]
    when = f" from {numbers.span(*run.window_ms)}" if run.window_ms else ""
    whole = powers[0].broadband
    share = f", as a share of that in {in_hz(whole)}" if whole else ""
    parts = [
        f"Power in {words.joined([band_title(each) for each in powers])} was estimated{when} with "
        f"Slepian tapers in segments of {run.piece_s:.2g} s{share}, and its logarithm was averaged "
        "over the segments."
    ]
    for measure in group._measures:
        if measure.kind == TIME_FREQUENCY:
            parts.append(
                "Time-frequency power was the mean over trials of the log power of Morlet "
                f"wavelets of 3 to 7 cycles, at {in_hz(tuple(group.frequencies[[0, -1]]))}, in "
                f"bins of {1e3 * np.diff(group.times).min(initial=np.inf):.0f} ms."
            )
        elif measure.kind != POWER:
            parts.append(
                f"The {title(measure)} ({rhythm_words.CITED[measure.kind]}) was taken from equally "
                "many segments of each condition, between the areas that most people's sensors "
                "could separate."
            )
    return parts
