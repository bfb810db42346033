"""A group's page."""

from math import isnan
from typing import Any

from quietfield.anatomy.spaces import TO_MM
from quietfield.report import group_figures as figures
from quietfield.report import group_words, page, paper, viewer
from quietfield.report.chart import tiles
from quietfield.report.slices import Scene
from quietfield.report.style import png
from quietfield.results.group import GroupFindings, people_rows


def _summary(group: GroupFindings) -> dict[str, Any]:
    return {"table": group_words.shown(group), "warnings": group.warnings}


def compact_view(group: GroupFindings) -> str:
    answer, own = (
        group_words.finding(group),
        page.fill("notebook.html", **_viewer(group, _scene(group))),
    )
    return page.fill("compact.html", **_summary(group), answer=answer, certainty="", page=own)


def _scene(group: GroupFindings) -> Scene:
    return Scene.in_template(group.sources, figures.overlay(group, TO_MM))


def _viewer(group: GroupFindings, scene: Scene) -> dict[str, Any]:
    titles = [f"{n}: {place.name}" for n, place in enumerate(group.places(), 1)]
    return {
        "view": viewer.of_group(group, scene, titles),
        "film": None,
        "scripts": viewer.scripts(),
    }


def _people(group: GroupFindings) -> dict[str, list[str]]:
    run, rows, z = group._run, people_rows(group), group._readings.z
    table = {"person": [row["person"] for row in rows]}
    table |= {"group": [row["group"] for row in rows]} if len(run.groups) > 1 else {}
    table["channels"] = [f"{row['channels']} {row['sensors']}" for row in rows]
    if any(set(member.trials) != {1} for member in run.members):
        table["trials"] = [", ".join(f"{n:.4g}" for n in member.trials) for member in run.members]
    if group.sources:
        table["explained"] = [f"{row['explained']:.0%}" for row in rows]
        for number, own in enumerate(z.T, 1):
            table[f"z of source {number}"] = ["–" if isnan(v) else f"{v:z.1f}" for v in own]
        table["outlier by"] = [row["outlier"] for row in rows]
    return table


def render(group: GroupFindings) -> str:
    summary, paragraph, count = _summary(group), group_words.methods(group), len(group.sources)
    titles = [f"Source {n}: {text}" for n, text in enumerate(summary["table"]["place"], 1)]
    brain = page.slices(scene := _scene(group), group.positions(), titles)
    return page.fill(
        "group.html",
        **summary,
        finding=group_words.finding(group),
        atlas=group._named.title,
        brain=brain,
        **_viewer(group, scene),
        cortex=png(figures.plot_surface(group), 100),
        threshold=group.map.threshold,
        courses=tiles(figures.courses(group) if count else []),
        evidence=tiles(figures.people(group)),
        people=_people(group),
        outliers=[row for row in people_rows(group) if row["outlier"]],
        paragraph=paragraph,
        references=paper.references(paragraph, brain["credit"]),
        repeat=group._run.command,
    )
