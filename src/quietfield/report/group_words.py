"""A group's result in words: the sentences for a paper, and the tables."""

from collections import Counter
from typing import Any

import numpy as np

from quietfield.group.contrasts import formula, is_difference
from quietfield.group.effects import Cluster
from quietfield.group.hypothesis import VERSUS
from quietfield.report import numbers, paper, tables, words
from quietfield.results.group import AnyGroup, DesignRun, GroupFindings, GroupRun
from quietfield.results.group_rows import cluster_rows, source_rows

MOST_CLUSTERS, MOST_PLACES = 4, 3  # that a sentence names


def p_text(group: AnyGroup, p_value: float) -> str:
    """The smallest p-value of randomly drawn permutations is only a bound."""
    return f"p {numbers.p_value(p_value, None if group._run.every else group._run.test.draws)}"


def sensors(run: DesignRun) -> str:
    return " and ".join(sorted({kind for m in run.members for kind in m.sensors.split(" and ")}))


def group_sizes(run: DesignRun) -> str:
    """Such as `12 patients and 14 controls`."""
    sizes = Counter(member.group for member in run.members)
    if run.effect not in (None, VERSUS) and run.groups == run.levels:
        counted = [f"{name} (n = {sizes[index]})" for index, name in enumerate(run.groups)]
        return f"the groups {words.joined(counted)}"
    names = ("people", "others") if run.groups == ["people", "versus"] else run.groups
    return words.joined([f"{sizes[index]} {name}" for index, name in enumerate(names)])


def covariates(run: DesignRun) -> str:
    return words.joined(["the two groups" if name == VERSUS else name for name in run.covariates])


def contrast_formula(run: DesignRun, name: str) -> str:
    return formula(dict(zip(run.conditions, run.contrasts[name], strict=True)))


def finding(group: GroupFindings) -> str:
    return " ".join(findings(group))


def findings(group: GroupFindings) -> list[str]:
    """A sentence with the result of the test, and then a paragraph for each contrast."""
    run = group._run
    start = f"From {numbers.span(*run.window_ms)}, "
    test = "permutation test" if run.cluster_threshold is None else "cluster permutation test"
    allowing = f", allowing for {covariates(run)}" if run.covariates else ""
    if len(run.contrasts) == 1:
        (name,) = run.contrasts
        text = f"{start}{_claim(group, name)}{allowing} ({test}, {p_text(group, group.p_value)})."
        text = text.replace(f"({name}) ({test}", f"({name}; {test}")
        return list(
            filter(None, [text, " ".join(_description(group, name)), " ".join(_sites(group))])
        )
    results = [f"{name}, {p_text(group, p_value)}" for name, p_value in run.p_values.items()]
    tested = f"the {sensors(run)} of {len(run.members)} people"
    if run.effect is not None:
        tested += f" for a difference between {group_sizes(run)}" * (run.groups == run.levels)
        tested += f" for a relation to {run.effect}" * (run.groups != run.levels)
    count = paper.number(len(run.contrasts))
    summary = f"{start}{count} contrasts were tested in {tested}{allowing} ({test}): "
    paragraphs = [summary + "; ".join(results) + "."]
    for name, p_value in run.p_values.items():
        verdict = (
            "showed an effect" if _is_significant(run, name) else "showed no significant effect"
        )
        text = f"The contrast {name} {verdict} ({p_text(group, p_value)})."
        paragraphs.append(" ".join([text, *_description(group, name)]))
    return paragraphs + [" ".join(_sites(group))] * bool(_sites(group))


def _sites(group: GroupFindings) -> list[str]:
    given = [source for source in group.sources if source.site is not None]
    points = [f"MNI152 {numbers.point(1e3 * s.position)}" for s in given]
    return paper.sites(given, group.places(), points)


def _is_significant(run: GroupRun, name: str) -> bool:
    return run.p_values[name] <= run.test.false_alarm_rate


def _claim(group: GroupFindings, name: str) -> str:
    run = group._run
    significant = _is_significant(run, name)
    named = "" if name in ("response", "first minus second") else f" ({name})"
    if run.effect is None:
        is_between = is_difference(np.array(run.contrasts[name]))
        what = "difference between the conditions" if is_between else "response"
        article = "a" if significant else "no significant"
        return f"the {sensors(run)} of {len(run.members)} people showed {article} {what}{named}"
    if run.groups == run.levels:
        verb = "differed" if significant else "did not differ significantly"
        return f"the {sensors(run)}{named} {verb} between {group_sizes(run)}"
    verb = "varied" if significant else "did not vary significantly"
    return f"the {sensors(run)}{named} of {len(run.members)} people {verb} with {run.effect}"


def _description(group: GroupFindings, name: str) -> list[str]:
    """When the effect was most evident, and its sources. A cluster's limits are approximate."""
    run, clusters = group._run, group._clusters_of(name)
    sentences = [_when(group, clusters)] if clusters else []
    if any(not cluster.common_polarity for cluster in clusters):
        wholly = not any(cluster.common_polarity for cluster in clusters)
        subject = "It" if wholly else "A part of it"
        sentences.append(
            f"{subject} was found in the magnitude of the currents, regardless of their polarity."
        )
    rows = [row for row in cluster_rows(group) if row["contrast"] == name and row["source"]]
    strongest: dict[int, dict[str, Any]] = {}
    for row in sorted(rows, key=lambda row: row["p_value"]):
        strongest.setdefault(row["source"], row)
    if run.n_sources is not None and len(run.contrasts) == 1:
        for number, source in enumerate(group.sources, 1):
            if source.site is None:
                strongest.setdefault(number, {"source": number, "larger": None, "peak_ms": None})
    if not strongest:
        if clusters and run.n_sources != 0:
            sentences.append("It could not be attributed to a source.")
        return sentences
    shown = list(strongest.values())[: MOST_PLACES + (len(strongest) == MOST_PLACES + 1)]
    directions = {direction(row) for row in shown}
    is_common = len(directions) == 1
    places = words.joined([_place(group, row, not is_common) for row in shown])
    count = len(strongest)
    lead = f"{paper.number(count)} shared source{'s' * (count > 1)}"
    lead += ", " if count == 1 else ": " if count == len(shown) else ", of which the clearest lay "
    subject = "The effect" if clusters else "The window"
    sentences.append(f"{subject} was modelled with {lead}{places}.")
    if is_common and (common := directions.pop()):
        sentences.append(f"There the waveform's swing around the effect was {common}.")
    return sentences


def _when(group: GroupFindings, clusters: list[Cluster]) -> str:
    best = sorted(clusters, key=lambda each: (each.p_value, -len(each.times)))[:MOST_CLUSTERS]
    spans = []
    for cluster in (each for each in clusters if each in best):
        first, last = 1e3 * np.array(cluster.interval)
        p_value = f" ({p_text(group, cluster.p_value)})" * (len(clusters) > 1)
        spans.append(numbers.span(first, last) + p_value)
    if group._run.cluster_threshold is None:
        return f"It was significant from {words.joined(spans)}."
    if len(clusters) == 1:
        return f"Its cluster extended from about {spans[0]}."
    which = "clusters" if len(best) == len(clusters) else f"strongest of {len(clusters)} clusters"
    return f"Its {which} extended from about {words.joined(spans)}."


def direction(row: dict[str, Any]) -> str:
    return f"larger for {row['larger']} than for {row['smaller']}" if row["larger"] else ""


def _place(group: GroupFindings, row: dict[str, Any], with_direction: bool) -> str:
    index = row["source"] - 1
    point = numbers.point(1e3 * group.sources[index].position)
    radius = numbers.radius(source_rows(group)[index]["region_radius_mm"])
    facts = [
        f"MNI152 {point}",
        f"95 % region within {radius} mm",
        *paper.wide(group.sources[index]),
    ]
    if row["peak_ms"] is not None:
        facts.append(f"strongest at {numbers.milliseconds(row['peak_ms'] / 1e3, group.times)} ms")
    if with_direction and row["larger"]:
        facts.append(direction(row))
    return paper.where(group.places()[index], facts)


def p_cell(group: AnyGroup, p_value: float) -> str:
    return p_text(group, p_value)[2:].removeprefix("= ")


def _times(group: GroupFindings, rows: list[dict[str, Any]]) -> list[str]:
    return tables.column(rows, "peak_ms", f"z.{numbers.time_decimals(group.times)}f")


def cluster_table(group: GroupFindings) -> dict[str, list[str]]:
    rows = cluster_rows(group)
    table = {"cluster": tables.column(rows, "cluster")}
    if len(group._run.contrasts) > 1:
        table["contrast"] = tables.column(rows, "contrast")
    table["p-value"] = [p_cell(group, row["p_value"]) for row in rows]
    table["cluster's times"] = [numbers.span(row["from_ms"], row["to_ms"]) for row in rows]
    table["source"] = tables.column(rows, "source")
    table["place"] = tables.column(rows, "place")
    table["effect (nAm)"] = tables.column(rows, "effect_nAm", ".3g")
    table["strongest at (ms)"] = _times(group, rows)
    if any(row["larger"] for row in rows):
        table["larger for"] = tables.column(rows, "larger")
    return table


def source_table(group: GroupFindings) -> dict[str, list[str]]:
    rows = source_rows(group)
    has_sites = any(row["site"] for row in rows)
    table = {
        "source": tables.column(rows, "source"),
        "place": [str(place) for place in group.places()],
        "MNI152 x, y, z (mm)": tables.points(rows, "mni152"),
        "95 % radius (mm)": tables.radii(rows, "region_radius_mm"),
        "scatter (mm)": tables.column(rows, "scatter_mm", ".0f"),
        "peak (nAm)": tables.column(rows, "amplitude_nAm", ".3g"),
        "peak at (ms)": _times(group, rows),
        "people": tables.column(rows, "share_of_people", ".0%"),
        "p-value": [p_cell(group, row["p_value"]) for row in rows],
    }
    table |= tables.filled({"extent (cm²)": tables.extents(rows)})
    return table | ({"site active": tables.probabilities(rows)} if has_sites else {})
