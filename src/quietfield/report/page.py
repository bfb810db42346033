"""Pages that hold everything they need, and work offline."""

import io
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from quietfield.base.arrays import Array
from quietfield.base.atomic import PathLike
from quietfield.base.errors import coordinates
from quietfield.base.version import __version__
from quietfield.report import coregistration, paper, traces, viewer, words
from quietfield.report.chart import tiles
from quietfield.report.evidence import evidence
from quietfield.report.fields import film, strongest_sample
from quietfield.report.slices import MOST_ROWS, Panel, Scene
from quietfield.report.style import PANEL, bright, data_address, png
from quietfield.results.findings import Findings

AGREEMENT = 0.015  # metres


@cache
def _templates() -> Environment:
    return Environment(
        loader=PackageLoader("quietfield.report"), autoescape=True, undefined=StrictUndefined,
        trim_blocks=True, lstrip_blocks=True,
    )  # fmt: skip


def fill(template: str, **values: Any) -> str:
    """A page from a template. Every value is escaped, so names stay text."""
    return _templates().get_template(template).render(version=__version__, **values)


def traces_of(result: Findings) -> list[dict[str, Any]]:
    courses = [traces.time_courses(result)] if result.sources else []
    return tiles(courses + ([] if result._rhythm else traces.sensors(result)))


def _summary(result: Findings) -> dict[str, Any]:
    table = words.source_table(result)
    places = [words.place(result, index) for index in range(len(result.sources))]
    return {
        "answer": words.answer(result),
        "certainty": words.certainty(result),
        "table": {"source": table.pop("source", []), "place": places} | table,
        "warnings": result.warnings,
        "rivals": words.explanations(result),
    }


def slices(scene: Scene, positions: Array, titles: Sequence[str]) -> dict[str, Any]:
    """Each slice is one small image. The page draws the marks over it."""
    from PIL import Image

    def image(panel: Panel) -> str:
        buffer = io.BytesIO()
        Image.fromarray(panel.pixels[::-1]).save(buffer, "jpeg", quality=92, subsampling=0)
        return data_address(buffer, "jpeg")

    return {
        "rows": list(zip(titles or [""], scene.rows(positions), strict=False)),
        "left_out": max(0, len(positions) - MOST_ROWS),
        "overlay": scene.overlay,
        "credit": credit(scene.backdrop.frame),
        "image": image,
        "color": bright,
    }


def _cortex(result: Findings) -> str:
    from quietfield.report.surface import plot_surface

    return png(plot_surface(result, None), 100)


def credit(frame: str) -> str:
    if frame == "MRI":
        return (
            "The brain is the subject's MRI, without the rest of the head. Coordinates are its "
            "surface RAS in mm."
        )
    return (
        "The brain is the ICBM152 2009a template (Fonov 2011; © Louis Collins, McConnell Brain "
        "Imaging Centre, McGill University), not this subject's. Coordinates are MNI152, in mm."
    )


def _viewer(result: Findings, scene: Scene) -> dict[str, Any]:
    titles = [f"{n}: {place.name}" for n, place in enumerate(result.places(), 1)]
    samples = viewer.frames_of(len(result.times), first := strongest_sample(result))
    return {
        "view": viewer.of_result(result, scene, titles, samples, first),
        "film": None if result._rhythm else film(result, samples),
        "scripts": viewer.scripts(),
    }


def compact_view(result: Findings) -> str:
    own = fill("notebook.html", **_viewer(result, Scene.of([result], None)))
    return fill("compact.html", **_summary(result), page=own)


def render(results: Sequence[Findings], mri: PathLike | None) -> str:
    if len(results) > 1:
        return _compare(results, mri)
    (result,) = results
    summary, paragraph = _summary(result), paper.methods(result)
    summary["answer"] = summary["answer"].replace(f" {words.TOGETHER}", "")  # the heading has it
    titles = [f"Source {n}: {text}" for n, text in enumerate(summary["table"]["place"], 1)]
    brain = slices(scene := Scene.of(results, mri), result.positions(), titles)
    return fill(
        "result.html",
        **summary,
        finding=paper.finding(result),
        brain=brain,
        cortex=None if result._cortex is None else _cortex(result),
        atlas=result._atlas,
        method=result.method,
        traces=traces_of(result),
        rhythm=result._rhythm,
        bands=result.posterior is not None and result._converged and result.sources,
        **_viewer(result, scene),
        coregistration=coregistration.picture(result),
        evidence=tiles(evidence(result), PANEL),
        noise=result._run.noise_model,
        chi2=result.chi2,
        paragraph=paragraph,
        references=paper.references(paragraph, brain["credit"]),
        repeat=paper.repeat(result),
        channels=result.sensors.names,
        runs=words.run_table(result),
    )


def _compare(results: Sequence[Findings], mri: PathLike | None) -> str:
    places, first = _places(results), results[0]
    centers = np.reshape([np.mean(list(place.values()), axis=0) for place in places], (-1, 3))
    table = {
        "location": [str(number + 1) for number in range(len(places))],
        "head x, y, z (mm)": [coordinates(1e3 * center) for center in centers],
        "found by": [f"{len(place)} of {len(results)}" for place in places],
    }
    for name in (result.method for result in results):
        table[f"{name} (mm off)"] = [
            f"{np.linalg.norm(place[name] - center) * 1e3:.1f}" if name in place else "–"
            for place, center in zip(places, centers, strict=True)
        ]
    titles = [f"Location {n}: {words.joined(list(place))}" for n, place in enumerate(places, 1)]
    brain, anatomy = slices(Scene.of(results, mri), centers, titles), paper.anatomy(first)
    return fill(
        "comparison.html",
        summaries={each.method: _summary(each) for each in results},
        agreement=table,
        coregistration=coregistration.picture(first),
        reach=AGREEMENT * 1e3,
        brain=brain,
        anatomy=anatomy,
        references=paper.references(anatomy, brain["credit"]),
        repeat=paper.repeat(first),
    )


def _places(results: Sequence[Findings]) -> list[dict[str, Array]]:
    """Each place that a method found, with each method's position there. Most agreed first."""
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
