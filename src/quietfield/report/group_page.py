"""A group's page."""

import io
from math import isnan
from pathlib import Path
from typing import Any

from quietfield.report import group_figures as figures
from quietfield.report import group_methods, group_words, page, paper, viewer
from quietfield.report.chart import page_style, tiles
from quietfield.report.slices import Scene
from quietfield.report.style import data_address
from quietfield.results.folder import PAGE
from quietfield.results.group import GroupFindings
from quietfield.results.group_rows import people_rows

FIGURE_DPI = 120
MOST_SLICED = 4  # sources


def _summary(group: GroupFindings) -> dict[str, Any]:
    return {"table": group_words.source_table(group), "warnings": group.warnings}


def compact_view(group: GroupFindings) -> str:
    own = page.fill("notebook.html", **_viewer(group))
    answer = group_words.finding(group)
    return page.fill("compact.html", **_summary(group), answer=answer, certainty="", page=own)


def _viewer(group: GroupFindings) -> dict[str, Any]:
    titles = [f"{n}: {place.name}" for n, place in enumerate(group.places(), 1)]
    overlay, series = figures.moving_map(group)
    scene = Scene.in_template(group.sources, overlay)
    return {
        "view": viewer.of_group(group, scene, titles, figures.effect_courses(group), series),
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


def write(group: GroupFindings, place: Path) -> None:
    """The page, and its main figure as files for a paper."""
    picture = None
    if group.clusters:
        with page_style():
            figure = figures.plot_clusters(group)
            figure.savefig(buffer := io.BytesIO(), format="png", dpi=FIGURE_DPI)
            figure.savefig(place / "figure.pdf", dpi=300, metadata={"CreationDate": None})
        (place / "figure.png").write_bytes(buffer.getvalue())
        picture = data_address(buffer)
    (place / PAGE).write_text(_render(group, picture), encoding="utf-8")


def _render(group: GroupFindings, picture: str | None) -> str:
    summary, paragraph, count = _summary(group), group_methods.methods(group), len(group.sources)
    titles = [f"Source {n}: {text}" for n, text in enumerate(summary["table"]["place"], 1)]
    scene = Scene.in_template(group.sources, figures.overall_map(group))
    brain = page.slices(scene, group.positions()[:MOST_SLICED], titles)
    brain["left_out"] = max(count - MOST_SLICED, 0)
    return page.fill(
        "group.html",
        **summary,
        findings=group_words.findings(group),
        clusters=group_words.cluster_table(group),
        atlas=group._named.title,
        brain=brain,
        **_viewer(group),
        picture=picture,
        courses=tiles(figures.courses(group) if count else []),
        evidence=tiles(figures.people(group)),
        people=_people(group),
        outliers=[row for row in people_rows(group) if row["outlier"]],
        paragraph=paragraph,
        references=paper.references(paragraph, brain["credit"]),
        repeat=group._run.command,
    )
