"""The tables of one recording's results, as columns of text by title."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from quietfield.anatomy.spaces import from_head
from quietfield.base.arrays import transform
from quietfield.base.errors import coordinates, listing
from quietfield.report import numbers, words
from quietfield.results.events import EventFindings
from quietfield.results.findings import Findings
from quietfield.results.rows import source_rows
from quietfield.results.run import RunDescription

Table = dict[str, list[str]]
Row = dict[str, Any]
MOST_CLUSTERS = 12
RADIUS = "mni_region_radius_mm"  # the column behind every radius that a reader is shown


def column(rows: Sequence[Row], key: str, form: Callable[[Row], str] | str = "") -> list[str]:
    """A dash where a row lacks the key's value. `form` is a format, or a function of the row."""
    return [
        "–" if row[key] is None else form(row) if callable(form) else format(row[key], form)
        for row in rows
    ]


def filled(table: Table) -> Table:
    """Without the columns that no row fills."""
    return {title: cells for title, cells in table.items() if not cells or set(cells) - {"–", ""}}


def points(rows: Sequence[Row], frame: str) -> list[str]:
    return column(rows, f"{frame}_x_mm", lambda r: coordinates(r[f"{frame}_{x}_mm"] for x in "xyz"))


def radii(rows: Sequence[Row], key: str = RADIUS) -> list[str]:
    return column(rows, key, lambda row: numbers.radius(row[key]))


def probabilities(rows: Sequence[Row]) -> list[str]:
    return column(rows, "probability", lambda row: numbers.probability(row["probability"]))


def extents(rows: Sequence[Row]) -> list[str]:
    def cell(row: Row) -> str:
        ends = [row["extent_from_cm2"], row["extent_to_cm2"]]
        interval = "" if None in ends else f" ({'–'.join(map(numbers.area, ends))})"
        return numbers.area(row["extent_cm2"]) + interval

    return column(rows, "extent_cm2", cell)


def source_table(result: Findings) -> Table:
    rows, test = source_rows(result), result._details.test
    draws = result._dipoles.calibration.windows if result._dipoles else test.draws if test else 0
    time = f"z.{numbers.time_decimals(result.times)}f"
    onset = f"{{onset_ms:{time}}} ({{onset_from_ms:{time}}} to {{onset_to_ms:{time}}})"
    mni = "approximate " * (result.frames.to_mni is None) + "MNI152 x, y, z (mm)"
    table = {
        "source": column(rows, "source"),
        "place": [words.place(result, index) for index in range(len(rows))],
        mni: points(rows, "mni152"),
        "95 % radius (mm)" if result._converged else "untrusted radius (mm)": radii(rows),
        "MRI x, y, z (mm)": points(rows, "mri"),
        "head x, y, z (mm)": column(
            rows, "x_mm", "{x_mm:z.1f}, {y_mm:z.1f}, {z_mm:z.1f}".format_map
        ),
        "peak (nAm)": column(rows, "amplitude_nAm", ".4g"),
        "peak at (ms)": column(rows, "peak_ms", time),
        "onset (ms)": column(rows, "onset_ms", onset.format_map),
        "power (dB)": column(rows, "change_db", "+.1f"),
        "extent (cm²)": extents(rows),
        "probability": probabilities(rows),
        "p-value": column(
            rows, "p_value", lambda row: numbers.p_value(row["p_value"], draws).removeprefix("= ")
        ),
    }
    return filled(table)


def source_note(result: Findings) -> str:
    """What the columns of `source_table` mean."""
    table, parts = source_table(result), [f"A place is one or more areas of {result._atlas}."]
    if any(place.probability is not None for place in result.places()):
        parts.append("Its percentage is the probability that the source lies there, if it exists.")
    if "95 % radius (mm)" in table:
        parts.append("The 95 % radius is the longest half-axis of the source's region, rounded up.")
        if result.frames.to_mni is None:
            parts.append(
                "It includes the error of taking MNI coordinates from a template, as does the "
                f"column {RADIUS} of sources.tsv."
            )
    if "p-value" in table:
        parts.append("The table's p-value is that of each source by itself.")
    if result.sources and not result._rhythm and "–" in table.get("peak at (ms)", "–"):
        parts.append("A source that is largest at an edge of the window has no time of peak.")
    parts.append("The head frame has x toward the right ear, y toward the nasion and z up.")
    return " ".join(parts)


def explanations(result: Findings) -> Table:
    """The table of ways to explain the data, if several compete."""
    found = result.posterior.explanations if result.posterior else []
    found, to_mni = found * (len(found) > 1), from_head(result.frames, "mni152")
    places = [map(coordinates, 1e3 * transform(to_mni, each.positions)) for each in found]
    return {
        "sources": [str(len(each.positions)) for each in found],
        "probability": [numbers.probability(each.probability) for each in found],
        "at MNI152 (mm)": ["; ".join(own) or "–" for own in places],
    }


def run_table(result: Findings) -> Table:
    """A row for each of several runs; empty for one."""
    runs = result._run.runs or []

    def trials(run: RunDescription) -> str:
        if run.trials.used == 1:
            return f"{run.nave:.4g}"
        return " and ".join(str(each.used) for each in (run.trials, run.minus) if each)

    return {
        "run": [str(number + 1) for number in range(len(runs))],
        "trials": list(map(trials, runs)),
        "weight": [f"{run.weight:.0%}" for run in runs],
        "sensors from run 1 (mm)": [f"{run.moved_mm:.1f}" for run in runs],
        "rank": [str(run.rank) for run in runs],
        "noise model": [run.noise_model for run in runs],
        "missing channels": [listing(run.lacking, 4) for run in runs],
    }


def cluster_table(events: EventFindings) -> Table:
    rows = [row for row in events.table() if row["cluster"]]
    titles = "cluster", "events", "commonest place", "mean MNI152 x, y, z (mm)", "spread (mm)"
    table: Table = {title: [] for title in (*titles, "median peak (nAm)")}
    for number in sorted({row["cluster"] for row in rows})[:MOST_CLUSTERS]:
        members = [row for row in rows if row["cluster"] == number]
        places = np.array([[row[f"mni152_{axis}_mm"] for axis in "xyz"] for row in members])
        ((name, count),) = Counter(row["place"] for row in members).most_common(1)
        cells = (
            str(number),
            str(len({row["event"] for row in members})),
            f"{name} ({count} of {len(members)})",
            coordinates(places.mean(axis=0)),
            f"{np.sqrt(places.var(axis=0).sum()):.1f}",
            f"{np.median([row['amplitude_nAm'] for row in members]):.4g}",
        )
        for own, cell in zip(table.values(), cells, strict=True):
            own.append(cell)
    return table
