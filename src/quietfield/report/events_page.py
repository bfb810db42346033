"""The page of single events, with their clusters and their kinds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from quietfield.base.atomic import PathLike
from quietfield.report import (
    brain,
    coregistration,
    fields,
    html,
    numbers,
    paper,
    tables,
    traces,
    words,
)
from quietfield.report.backdrop import VIEWS
from quietfield.report.drawing import Drawing, Label, Lines, Shape
from quietfield.report.plate import Plate
from quietfield.report.slices import NEAR_SLICE, Scene, with_stated_regions
from quietfield.report.style import DARK, UNITS
from quietfield.results.events import EventFindings
from quietfield.results.findings import Findings

MOST_CARDS, MOST_LISTED = 100, 500  # events that get a figure, and a row of the table
TRACES, CARD_WIDTH = 8, 335.0


def _waveform(result: Findings) -> Drawing:
    """The strongest channels of the first type, with scale bars, since axes would be too slow."""
    sensors = result.sensors
    own = np.flatnonzero(np.array(sensors.types) == sensors.types[0])
    factor, unit = UNITS[sensors.types[0]]
    values = sensors.context[own[np.argsort(-np.ptp(sensors.measured[own], axis=1))[:TRACES]]]
    times, largest = sensors.context_times, factor * float(np.abs(values).max()) or 1.0
    across = 1.5 * (times - times[0]) / (np.ptp(times) or 1)
    start, stop = np.interp(result.times[[0, -1]], times, across)
    lines = [np.column_stack([across, 0.38 * factor * row / largest]) for row in values]
    bar = float(f"{0.7 * largest:.1g}")
    window = np.array([[start, -0.38], [stop, -0.38], [stop, 0.38], [start, 0.38]])
    bars = np.array([[[0, 0.45 - 0.38 * bar / largest], [0, 0.45]], [[0, -0.41], [1.5, -0.41]]])
    shapes: list[Shape] = [
        Lines([window], "#FBE7BF", fill="#FBE7BF"),
        Lines([line[:: len(times) // 200 + 1] for line in lines], DARK, 0.3),
        Lines(list(bars)),
        Label((0, 0.42), f"{numbers.significant(bar)} {unit}", align="left", offset=(3, 0)),
        Label((0, -0.5), numbers.minus(f"{1e3 * times[0]:z.0f}"), align="left"),
        Label((1.5, -0.5), numbers.minus(f"{1e3 * times[-1]:z.0f} ms"), align="right"),
    ]  # fmt: skip
    name = words.TYPE_NAMES[sensors.types[0]]
    return Drawing((-0.03, 1.55, -0.58, 0.5), f"The strongest {name}", shapes, title=name)


def _cards(results: Sequence[Findings], rows: Sequence[tables.Row], scene: Scene) -> list[Plate]:
    """A figure for each event. `rows` has the first row of each."""
    samples = [words.peak_sample(result) for result in results]
    pairs, plates = fields.map_pairs(results, samples), []
    for result, row, sample, (maps, scales) in zip(results, rows, samples, pairs, strict=False):
        own, panels = (
            replace(scene, sets=[with_stated_regions(result)[:1]]),
            [_waveform(result), *maps[:1]],
        )
        time = numbers.milliseconds(result.times[sample], result.times)
        title = f"Event {row['event']} ({row['label']}, {row['onset_s']:.3f} s), at {time} ms: "
        if result.sources:
            (axial,) = own.slices(own.points[0], VIEWS[:1])
            panels += [*maps[1:], replace(axial, title=scene.backdrop.frame)]
        title += (
            f"{words.place(result, 0)}, {words.mni152(result, 0)}"
            if result.sources
            else "no source"
        )
        title += "; outside the limits on the fit" * (not row["counted"])
        plates.append(Plate(title, panels, scales, CARD_WIDTH))
    return plates


def _event_table(rows: Sequence[tables.Row], results: Sequence[Findings]) -> tables.Table:
    """With each event's strongest source."""
    table = {
        "event": tables.column(rows, "event"),
        "label": tables.column(rows, "label"),
        "at (s)": tables.column(rows, "onset_s", ".3f"),
        "kind": [str(row.get("kind") or "–") for row in rows],
        "cluster": tables.column(rows, "cluster"),
        "sources": [str(len(result.sources)) for result in results[: len(rows)]],
        "strongest source's place": tables.column(rows, "place"),
        "MNI152 x, y, z (mm)": tables.points(rows, "mni152"),
        "95 % radius (mm)": [
            "–" if row["converged"] is False else cell
            for row, cell in zip(rows, tables.radii(rows), strict=True)
        ],
        "explained": tables.column(rows, "gof", ".0%"),
        "outside the limits": ["–" if row["counted"] else "yes" for row in rows],
        "warnings": [row["warnings"] or "–" for row in rows],
    }
    return tables.filled(table)


def kind_sentence(result: Findings, number: int, count: int) -> str:
    """Its sources are in order of onset. Spread is stated only if the first clearly leads."""
    text = f"Kind {number}, {count} event{'s' * (count != 1)}: "
    if not result.sources:
        return text + "no source."
    places = []
    for index, source in enumerate(result.sources):
        place = paper.place(result, index)
        if source.extent is not None and source.extent_interval is not None:
            place += ", over {} cm² ({} to {})".format(
                *map(numbers.area, 1e4 * np.r_[source.extent, source.extent_interval])
            )
        places.append(place)
    first = result.sources[0]
    if len(places) == 1 and first.active is None:  # the method gives no onsets
        return text + f"its source is {places[0]}."
    starts = [1e3 * (result.times[0] if s.onset is None else s.onset) for s in result.sources]
    if len(places) > 1 and not (words.sequence(result) and starts[0] < min(starts[1:])):
        return text + f"it has sources {'; and '.join(places)}. None clearly begins first."
    when = (
        "before the window"
        if first.onset is None
        else f"at {numbers.milliseconds(first.onset, result.times)} ms"
    )
    least = "at least " * (first.onset is None)
    spread = "".join(
        f"; it spreads {least}{start - starts[0]:.0f} ms later {place}"
        for start, place in zip(starts[1:], places[1:], strict=True)
    )
    return text + f"it begins {when} {places[0]}{spread}."


def _cluster_plates(events: EventFindings, scene: Scene, table: tables.Table) -> list[Plate]:
    """All sources, and slices through the middle of each of the largest clusters."""
    clusters = np.concatenate([[], *events.clusters()])
    points = np.vstack([result.positions() for result in events.results])
    plates = [brain.clusters_plate(events, scene)]
    for number, place in zip(
        table["cluster"][: brain.MOST_CLUSTERS], table["commonest place"], strict=False
    ):
        if len(members := points[clusters == int(number)]) > 1:
            title = f"Cluster {number}, {words.window(events.results[0])}: {place}. Dots are its "
            title += f"sources within {NEAR_SLICE:g} mm of the slice"
            own = replace(scene, sets=[[]], dots=members)
            plates += own.plates(members.mean(axis=0)[None], [title])
    return plates


def render(
    events: EventFindings,
    mri: PathLike | None,
    averages: Sequence[Findings],
    rows: list[tables.Row],
) -> str:
    """`rows` are those of the events' table, with their kinds if there are `averages`."""
    results, clusters = events.results, tables.cluster_table(events)
    scene = replace(Scene.of(results, mri), overlay=None, dots=np.zeros((0, 3)))
    first_rows = [row for row in rows if row["source"] in (None, 1)]
    kinds = [row.get("kind") for row in first_rows]
    anatomy, credit = paper.anatomy(results[0]), scene.backdrop.credit
    return html.fill(
        "events.html",
        count=len(results),
        found=sum(bool(result.sources) for result in results),
        counted=sum(events._counted),
        method=results[0].method,
        warnings=events.warnings,
        kinds=[_kind(each, n, kinds.count(n), mri) for n, each in enumerate(averages, 1)],
        clusters=clusters,
        brain=_cluster_plates(events, scene, clusters) if clusters["cluster"] else [],
        credit=credit,
        table=_event_table(first_rows[:MOST_LISTED], results),
        cards=_cards(results[:MOST_CARDS], first_rows, scene),
        coregistration=coregistration.check(results[0]),
        models=words.models(results[0]),
        anatomy=anatomy,
        references=paper.references(anatomy, credit),
        repeat=events._run.command,
    )


def _kind(result: Findings, number: int, count: int, mri: PathLike | None) -> dict[str, Any]:
    scene = Scene.of([result], mri)
    titles = [f"Kind {number}. {title}" for title in words.source_titles(result)]
    return {
        "sentence": kind_sentence(result, number, count),
        "table": tables.source_table(result),
        "plates": traces.plates(result) + scene.plates(result.positions(), titles),
        "note": scene.note,
        "warnings": result.warnings,
    }
