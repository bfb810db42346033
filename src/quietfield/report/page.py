"""The page of one result, and the page that compares several methods."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from quietfield.anatomy.spaces import from_head
from quietfield.base.arrays import Array, transform
from quietfield.base.atomic import PathLike
from quietfield.base.errors import coordinates
from quietfield.report import coregistration, html, paper, tables, traces, viewer, words
from quietfield.report.drawing import Markers
from quietfield.report.evidence import evidence
from quietfield.report.plate import FULL, Legend, Plate
from quietfield.report.slices import MOST_ROWS, Scene
from quietfield.report.style import bright
from quietfield.results.findings import Findings

AGREEMENT = 0.015  # metres


def _summary(result: Findings) -> dict[str, Any]:
    return {
        "answer": words.answer(result),
        "certainty": words.certainty(result),
        "table": tables.source_table(result),
        "warnings": result.warnings,
    }


def compact_view(result: Findings) -> str:
    """For a notebook."""
    own = html.fill("notebook.html", viewer=viewer.of_result(result, Scene.of([result], None)))
    return html.fill("compact.html", **_summary(result), page=own)


def render(results: Sequence[Findings], mri: PathLike | None) -> str:
    if len(results) > 1:
        return _compare(results, mri)
    (result,) = results
    summary, paragraph, scene = _summary(result), paper.methods(result), Scene.of(results, mri)
    summary["answer"] = summary["answer"].replace(f" {words.TOGETHER}", "")  # the heading has it
    brain = scene.plates(result.positions(), words.source_titles(result))
    if result._cortex is not None and brain:
        from quietfield.report.surface import result_plate

        brain.insert(0, result_plate(result))
    notes = [] if scene.overlay is None else [scene.overlay.note]
    if len(result.sources) > MOST_ROWS:
        notes.append(f"Slices are drawn for the first {MOST_ROWS} sources; the viewer has all.")
    return html.fill(
        "result.html",
        **summary,
        method=result.method,
        finding=paper.finding(result),
        rivals=tables.explanations(result),
        has_sites=words.n_free(result) < len(result.sources),
        table_note=tables.source_note(result),
        viewer=viewer.of_result(result, scene),
        brain=brain,
        brain_note=" ".join(notes),
        traces=traces.plates(result),
        rhythm=result._rhythm,
        coregistration=coregistration.check(result),
        runs=tables.run_table(result),
        evidence=list(map(Plate.of, evidence(result))),
        noise=result._run.noise_model,
        residual=words.residual(result),
        paragraph=paragraph,
        references=paper.references(paragraph, scene.backdrop.credit),
        repeat=paper.repeat(result),
        channels=result.sensors.names,
    )


def _compare(results: Sequence[Findings], mri: PathLike | None) -> str:
    places, first, scene = _places(results), results[0], Scene.of(results, mri)
    centres = _centres(places)
    in_mni = transform(from_head(first.frames, "mni152"), centres)
    table = {
        "location": [str(number + 1) for number in range(len(places))],
        "MNI152 x, y, z (mm)": [coordinates(1e3 * centre) for centre in in_mni],
        "found by": [f"{len(place)} of {len(results)}" for place in places],
    }
    for name in (result.method for result in results):
        table[f"{name} (mm)"] = [
            f"{np.linalg.norm(place[name] - centre) * 1e3:.1f}" if name in place else "–"
            for place, centre in zip(places, centres, strict=True)
        ]
    anatomy = paper.anatomy(first) if places else ""
    return html.fill(
        "comparison.html",
        finding=_agreement(places, results),
        summaries={each.method: _summary(each) for each in results},
        agreement=table,
        reach=AGREEMENT * 1e3,
        brain=comparison_plates(results, scene),
        brain_note=scene.note,
        coregistration=coregistration.check(first),
        anatomy=anatomy,
        references=paper.references(anatomy, scene.backdrop.credit * bool(places)),
        repeat=paper.repeat(first),
    )


def _agreement(places: Sequence[dict[str, Array]], results: Sequence[Findings]) -> str:
    start, methods = f"From {words.window(results[0])},", f"{paper.number(len(results))} methods"
    if not places:
        return f"{start} none of the {methods} found a source."
    text = f"{start} {methods} were compared. They found sources at {paper.number(len(places))} "
    text += f"location{'s' * (len(places) > 1)}"
    if by_all := sum(len(place) == len(results) for place in places):
        return f"{text}, and all of them agree on {paper.number(by_all)}."
    if shared := sum(len(place) > 1 for place in places):
        return f"{text}, and at least two methods agree on {paper.number(shared)}."
    return f"{text}, and no two methods agree."


def comparison_plates(
    results: Sequence[Findings], scene: Scene, width: float = FULL
) -> list[Plate]:
    """Slices through each location, with every method's sources in its own colour."""
    places = _places(results)
    titles = [
        f"Location {n}, {words.window(results[0])}: found by {words.joined(list(place))}"
        for n, place in enumerate(places, 1)
    ]
    entries = [
        (Markers(np.zeros(2), bright(n), 5, "#000"), r.method) for n, r in enumerate(results)
    ]
    return scene.plates(_centres(places), titles, Legend(entries), width=width)


def _centres(places: Sequence[dict[str, Array]]) -> Array:
    return np.reshape([np.mean(list(place.values()), axis=0) for place in places], (-1, 3))


def _places(results: Sequence[Findings]) -> list[dict[str, Array]]:
    """Each location with each method's position there, those of the most methods first."""
    places: list[dict[str, Array]] = []
    for result in results:
        for position in result.positions():
            free = [place for place in places if result.method not in place]
            apart = [
                np.linalg.norm(np.mean(list(place.values()), axis=0) - position) for place in free
            ]
            if apart and min(apart) <= AGREEMENT:
                free[int(np.argmin(apart))][result.method] = position
            else:
                places.append({result.method: position})
    return sorted(places, key=len, reverse=True)
