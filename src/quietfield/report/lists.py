"""The pages of many small results: events with their clusters and kinds, and ICA components."""

import io
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from quietfield.base.arrays import Array
from quietfield.base.atomic import PathLike
from quietfield.base.errors import coordinates
from quietfield.report import chart, coregistration, page, paper, words
from quietfield.report.fields import field_maps, strongest_sample
from quietfield.report.slices import Scene
from quietfield.report.style import DARK, data_address, field_colors
from quietfield.results.components import NOT_BRAIN, component_rows, details_of
from quietfield.results.events import EventFindings
from quietfield.results.findings import Findings
from quietfield.results.rows import source_rows

MOST_CARDS, MOST_CLUSTERS, TRACES = 300, 6, 8


def _fields(results: Sequence[Findings]) -> list[str | None]:
    """Each one's measured and modelled field at its strongest sample, side by side."""
    from PIL import Image

    samples, first = [strongest_sample(each) for each in results], results[0]
    measured, modelled = (
        np.column_stack(
            [getattr(r.sensors, part)[:, n] for r, n in zip(results, samples, strict=True)]
        )
        for part in ("measured", "modelled")
    )
    joined = replace(first, sensors=replace(first.sensors, measured=measured, modelled=modelled))
    if not (kinds := field_maps(joined)):
        return [None] * len(results)
    maps, found = max(kinds, key=lambda each: each.signed), list[str | None]()
    for pair in maps.images(np.arange(len(results)))[:2].swapaxes(0, 1):
        values = np.hstack(list(pair)) / (np.nanmax(np.abs(pair[0])) or 1)
        pixels = field_colors((values + 1) / 2 if maps.signed else values, maps.signed)
        Image.fromarray(pixels).save(buffer := io.BytesIO(), "png")
        found.append(data_address(buffer))
    return found


def _waveform(result: Findings) -> str:
    """The first type's strongest channels, with the window shaded.

    It has no axes, which would take longer to draw than all the rest, for hundreds of events.
    """
    sensors = result.sensors
    own = np.flatnonzero(np.array(sensors.types) == sensors.types[0])
    values = sensors.context[own[np.argsort(-np.ptp(sensors.measured[own], axis=1))[:TRACES]]]
    times, every = sensors.context_times, len(sensors.context_times) // 150 + 1
    across = (times - times[0]) / (np.ptp(times) or 1)
    up = 0.5 + 0.475 * values / (np.abs(values).max() or 1)
    start, stop = np.interp(result.times[[0, -1]], times, across)
    lines = [np.column_stack([across, row])[::every] for row in up]
    figure = Figure(figsize=(2.5, 1))
    figure.add_artist(Rectangle((start, 0), stop - start, 1, color="#FBE7BF"))
    figure.add_artist(LineCollection(lines, colors=DARK, linewidths=0.5))
    return chart.svg(figure)


def _fit(result: Findings) -> str:
    if not result.sources:
        return "no source"
    row = source_rows(result)[0]
    radius = "" if row["region_radius_mm"] is None else f", within {row['region_radius_mm']:.0f} mm"
    more = f", and {len(result.sources) - 1} more" * (len(result.sources) > 1)
    return f"{row['place']}{radius}{more}; explains {result.gof:.0%}"


def kind_sentence(result: Findings, number: int, count: int) -> str:
    """Its sources are in order of onset. Spread is stated only if the first clearly leads."""
    text = f"Kind {number}, {count} event{'s' * (count != 1)}: "
    if not result.sources:
        return text + "no source."
    places = []
    for index, source in enumerate(result.sources):
        place = paper.place(result, index)
        if source.extent is not None and source.extent_interval is not None:
            place += ", over {:.1f} cm² ({:.1f} to {:.1f})".format(
                *(1e4 * np.r_[source.extent, source.extent_interval])
            )
        places.append(place)
    first = result.sources[0]
    if len(places) == 1 and first.active is None:  # the method gives no onsets
        return text + f"its source is {places[0]}."
    starts = [1e3 * (result.times[0] if s.onset is None else s.onset) for s in result.sources]
    if len(places) > 1 and not (words.sequence(result) and starts[0] < min(starts[1:])):
        return text + f"it has sources {'; and '.join(places)}. None is seen to begin first."
    when = "before the window" if first.onset is None else f"at {starts[0]:z.0f} ms"
    least = "at least " * (first.onset is None)
    spread = "".join(
        f"; it spreads {least}{start - starts[0]:.0f} ms later {place}"
        for start, place in zip(starts[1:], places[1:], strict=True)
    )
    return text + f"it begins {when} {places[0]}{spread}."


def _through(scene: Scene, points: Array, title: str) -> dict[str, Any]:
    """Slices through the middle of a cluster, with its members as dots."""
    own = replace(scene, sets=[[]], overlay=None, visited=points)
    return page.slices(own, np.median(points, axis=0)[None], [title])


def render_events(
    events: EventFindings,
    mri: PathLike | None,
    averages: Sequence[Findings],
    rows: list[dict[str, Any]],
) -> str:
    """`rows` are those of the events' table, with their kinds if there are `averages`."""
    results, clusters = events.results, words.cluster_table(events)
    scene, numbers = Scene.of(results, mri), np.concatenate([[], *events.clusters()])
    points = np.vstack([result.positions() for result in results])
    named = zip(clusters["cluster"], clusters["commonest place"], strict=True)
    brains = [
        _through(scene, points[numbers == int(n)], f"Cluster {n}: {place}")
        for n, place in list(named)[:MOST_CLUSTERS]
    ]
    first = {row["event"]: row for row in reversed(rows)}
    kinds = [row.get("kind") for _, row in sorted(first.items())]
    with chart.page_style():
        waveforms = [_waveform(result) for result in results[:MOST_CARDS]]
    cards = [
        {
            "row": first[index + 1],
            "field": field,
            "waveform": waveforms[index],
            "fit": _fit(results[index]),
        }
        for index, field in enumerate(_fields(results[:MOST_CARDS]))
    ]
    anatomy, credit = paper.anatomy(results[0]), page.credit(scene.backdrop.frame)
    return page.fill(
        "events.html",
        count=len(results),
        found=sum(bool(result.sources) for result in results),
        counted=sum(events._counted),
        method=results[0].method,
        kinds=[_kind(each, n, kinds.count(n), mri) for n, each in enumerate(averages, 1)],
        clusters=clusters,
        brains=brains,
        cards=cards,
        credit=credit,
        anatomy=anatomy,
        coregistration=coregistration.picture(results[0]),
        references=paper.references(anatomy, credit),
        warnings=events.warnings,
        models=words.models(results[0]),
        repeat=events._run.command,
    )


def _kind(result: Findings, number: int, count: int, mri: PathLike | None) -> dict[str, Any]:
    titles = [
        f"Kind {number}, {'spread' if n else 'onset'}: {words.place(result, n)}"
        for n in range(len(result.sources))
    ]
    return {
        "sentence": kind_sentence(result, number, count),
        "table": words.source_table(result),
        "brain": page.slices(Scene.of([result], mri), result.positions(), titles),
        "traces": page.traces_of(result),
        "warnings": result.warnings,
    }


def components_shown(results: Sequence[Findings]) -> dict[str, list[str]]:
    rows = component_rows(results)
    return {
        "component": [str(row["component"]) for row in rows],
        "place": [row["place"] for row in rows],
        "MNI152 x, y, z (mm)": [coordinates(row[f"mni152_{x}_mm"] for x in "xyz") for row in rows],
        "95 % radius (mm)": [f"{row['region_radius_mm']:.0f}" for row in rows],
        "residual variance": [f"{row['residual_variance']:.1%}" for row in rows],
    }


def render_components(results: Sequence[Findings], warnings: Sequence[str]) -> str:
    scene, cards = Scene.of(results, None), []
    for result, field in zip(results, _fields(results[:MOST_CARDS]), strict=False):
        own, details = replace(scene, sets=[result.sources], overlay=None), details_of(result)
        places = [words.place(result, index) for index in range(len(result.sources))]
        what = NOT_BRAIN[details.flag].capitalize() if details.flag else "; and ".join(places)
        brain = page.slices(own, result.positions()[:1], [""])
        cards.append({"details": details, "field": field, "what": what, "brain": brain})
    anatomy, credit = paper.anatomy(results[0]), page.credit(scene.backdrop.frame)
    return page.fill(
        "components.html",
        cards=cards,
        count=len(results),
        dipolar=sum(c.residual_variance <= 0.15 and not c.flag for c in map(details_of, results)),
        eyes=sum(details_of(each).flag == "eye" for each in results),
        table=components_shown(results),
        warnings=warnings,
        head=words.head_model(results[0]),
        anatomy=anatomy,
        coregistration=coregistration.picture(results[0]),
        credit=credit,
        references=paper.references(anatomy, credit),
    )
