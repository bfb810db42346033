"""Brings what an earlier release stored up to date, as it is loaded.

No other module knows an earlier format. Releases 0.1.0 to 0.3.0 wrote format 1, and each added
keys to it. A key that a file lacks takes its attribute's default, unless it is filled in here.
"""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from quietfield.anatomy.atlas import template_zones
from quietfield.anatomy.places import TOO_WIDE, name_place
from quietfield.anatomy.zones import nuclei
from quietfield.base.arrays import Array, spectrum
from quietfield.base.storage import Stored, Tree, decode, json_entry, read_tree

# The files of a study whose record lists none, as in 0.1.0.
UNLISTED_STUDY_FILES = ("sources.tsv", "index.html", "jobs")


def load(path: Path, summary: Tree | None = None) -> Tree:
    """The tree of an array file, in today's format. A result's `summary` is updated in place."""
    tree, other_entries = read_tree(path)
    if tree["format"] == 1:
        _from_format_1(tree, other_entries, summary)
    _update_minimum_norm(tree, summary)
    if summary is not None and summary["method"] == "group" and "clusters" not in tree:
        _update_group(tree, summary)
    return tree


def _from_format_1(tree: Tree, other_entries: dict[str, Array], summary: Tree | None) -> None:
    if "additions" in other_entries:
        additions = json_entry(other_entries["additions"])
        _merge(tree, decode({"dict": additions}, other_entries))
    for record in _records(tree):
        if record.tag == "Origin":
            _code_warnings(record.fields, as_records=True)
        elif record.tag == "Readings":
            record.fields.setdefault("peaks", np.full(record.fields["latencies"].shape, np.nan))
    if subject := tree.get("subject"):
        _move_areas(subject.fields, tree)
    if areas := tree.get("areas"):
        for location, source in zip(areas.fields["places"], tree["sources"], strict=True):
            if location.fields.get("place") is None:
                location.fields["place"] = _place(location, source, areas.fields["title"])
    if summary is not None and summary["method"] != "group":
        _update_summary(summary, tree)


def _update_group(tree: Tree, summary: Tree) -> None:
    """Earlier groups had one contrast and a test of the largest t. Intervals become clusters."""
    run, times = summary["run"], tree["times"]
    name = " minus ".join(run["conditions"])
    run["contrasts"] = {name: [1.0, -1.0][: len(run["conditions"])]}
    run["p_values"] = {name: summary["p_value"]}
    run["effect"] = "versus" if len(run["groups"]) > 1 else None
    run |= {"levels": run["groups"], "covariates": []}
    run |= {"cluster_threshold": None, "with_magnitude": False}
    tree |= {"clusters": [], "further_maps": []}
    for first, last in np.reshape(summary["intervals_ms"], (-1, 2)) / 1e3:
        inside = (first <= times) & (times <= last)
        sources = [
            Stored("SharedSource", each.fields | _cut(each.fields, inside))
            for each in tree["sources"]
        ]
        p_values = tree["time_p_values"][inside]
        fields = {
            "contrast": name, "p_value": float(p_values.min()), "times": times[inside],
            "interval": (float(first), float(last)), "sources": sources,
            "peak_time": float(np.median(times[inside][p_values == p_values.min()])),
            "source_indices": list(range(len(sources))), "larger": [None] * len(sources),
        }  # fmt: skip
        tree["clusters"].append(Stored("Cluster", fields))


def _cut(source: Tree, inside: Array) -> Tree:
    return {key: source[key][..., inside] for key in ("moment", "moment_band")} | {"region": None}


def _update_minimum_norm(tree: Tree, summary: Tree | None) -> None:
    """Earlier releases stored this map at every sample, and had a separate cortical operator."""
    fields = getattr(tree.get("map"), "fields", {})
    if (series := fields.pop("series", None)) is not None:
        fields["courses"] = Stored("MapArrays", {"series": series, "currents": fields["currents"]})
        fields["largest"] = np.maximum(series.max(axis=1), -series.min(axis=1))
    maker = getattr(tree.get("filters"), "fields", {})
    if getattr(maker.get("rule"), "tag", None) == "Cortical" and summary is not None:
        maker["rule"] = _cortical_operator(maker["rule"].fields, summary["details"]["gamma"])


def _cortical_operator(old: Tree, relative_gamma: float) -> Stored:
    """From the stored (G·R·Gᵀ + γ·I)⁻¹, and γ as a share of the largest eigenvalue of G·R·Gᵀ."""
    gains, vectors = spectrum(old["precision"])
    kept = gains > 1e-15 * gains[0]
    gains, vectors = gains[kept][::-1], vectors[:, kept][:, ::-1]
    gamma = float(relative_gamma / (1 + relative_gamma) / gains[0])
    prior = Stored("Prior", {"nodes": old["covariances"]})
    inverse = {"values": 1 / gains - gamma, "vectors": vectors, "gains": gains, "gamma": gamma}
    operator = {"kind": old["kind"], "signal": old["signal"]}
    return Stored(
        "Standardized", operator | {"inverse": Stored("Inverse", inverse | {"prior": prior})}
    )


def _merge(tree: Tree, additions: Tree) -> None:
    """Earlier releases kept added keys in a separate table, by paths such as `sources.0.region`."""
    for path in sorted(additions, key=len):  # a record comes before its own keys
        *steps, key = path.split(".")
        node: Any = tree
        for step in steps:
            node = node[step] if isinstance(node, dict) else node[int(step)]
            node = node.fields if isinstance(node, Stored) else node
        node[key] = additions[path]


def _records(node: Any) -> Iterator[Stored]:
    if isinstance(node, Stored):
        yield node
        yield from _records(node.fields)
    elif isinstance(node, dict | list | tuple):
        for each in node.values() if isinstance(node, dict) else node:
            yield from _records(each)


def _code_warnings(record: Tree, as_records: bool) -> None:
    """Warnings had no codes before 0.3.0."""
    if len(record.setdefault("diagnostics", ())) != len(record["warnings"]):
        coded = [{"code": "uncoded", "values": {"text": text}} for text in record["warnings"]]
        records = tuple(Stored("Diagnostic", each) for each in coded)
        record["diagnostics"] = records if as_records else coded


def _move_areas(subject: Tree, tree: Tree) -> None:
    """0.2.0 had only the subject's own parcellation, and kept its areas with the subject."""
    if subject.get("places") is not None and tree.get("areas") is None:
        own = {"places": subject["places"], "parcels": subject["parcels"]}
        tree["areas"] = Stored("Areas", {"title": "aparc+aseg", "own": True} | own)


def _place(location: Stored, source: Stored, atlas: str) -> Stored:
    """The place that follows from the stored areas. Only AAL's lobes are known without its file."""
    areas, covariance = location.fields["areas"], source.fields["covariance"]
    has_covariance = covariance is not None and bool(np.isfinite(covariance).all())
    has_region = has_covariance or source.fields.get("region") is not None
    place = asdict(name_place(areas, template_zones() if atlas == "AAL" else {}, has_region))
    cortex = [area for area in place["areas"] if not nuclei([area], {})]
    if atlas != "AAL" and place["name"] == TOO_WIDE and cortex:
        place["name"] = f"region around the {cortex[0]}"
    return Stored("NamedPlace", place)


def _update_summary(summary: Tree, tree: Tree) -> None:
    _code_warnings(summary, as_records=False)
    settings, details, posterior = summary["settings"], summary["details"], tree["posterior"]
    settings.setdefault("trials", {"used": 1, "left_out": []})
    if "options" not in summary:  # 0.1.0 recorded only these keywords
        options = {key: settings[key] for key in ("noise_model", "n_sources")}
        summary["options"] = options | {"seed": summary["seed"]}
    if posterior and not posterior.fields["converged"] and details.get("count_probabilities"):
        details["count_probabilities"] = None  # chains that disagree give no probabilities
