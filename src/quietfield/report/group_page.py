"""A group's page."""

from math import isnan

from quietfield.report import group_figures as figures
from quietfield.report import group_methods, group_words, html, paper, viewer
from quietfield.report.plate import Plate
from quietfield.report.slices import Scene
from quietfield.results.group import GroupFindings
from quietfield.results.group_rows import people_rows

MOST_SLICED = 4  # sources


def compact_view(group: GroupFindings) -> str:
    return html.fill(
        "compact.html",
        answer=group_words.finding(group),
        table=group_words.source_table(group),
        certainty="",
        warnings=group.warnings,
        page=html.fill("notebook.html", viewer=_viewer(group)[0]),
    )


def _viewer(group: GroupFindings) -> tuple[viewer.Viewer, Scene]:
    overlay, series = figures.significant_map(group)
    scene = Scene.in_template(group.sources, overlay)
    return viewer.of_group(group, scene, figures.viewer_contrasts(group), series), scene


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
    return table


def render(group: GroupFindings) -> str:
    table, paragraph = group_words.source_table(group), group_methods.methods(group)
    view, brain, credit = None, list[Plate](), ""
    if group.sources or group.clusters:
        view, scene = _viewer(group)
        titles = [f"Source {n}: {text}" for n, text in enumerate(table["place"], 1)]
        brain = scene.plates(group.positions()[:MOST_SLICED], titles)
        credit = scene.backdrop.credit
    drawn = {source for _, source, _ in figures.shown_effects(group)}
    courses = figures.courses(group) if group.sources else []
    left_out = f"Slices are drawn for the first {MOST_SLICED} sources; the viewer has all."
    return html.fill(
        "group.html",
        findings=group_words.findings(group),
        warnings=group.warnings,
        clusters=group_words.cluster_table(group),
        effects=figures.effect_plates(group),
        table=table,
        atlas=group._named.title,
        viewer=view,
        brain=brain,
        brain_note=left_out * (len(group.sources) > MOST_SLICED),
        courses=[Plate.of(chart) for index, chart in enumerate(courses) if index not in drawn],
        evidence=list(map(Plate.of, figures.evidence(group))),
        people=_people(group),
        outliers=[row for row in people_rows(group) if row["outlier"]],
        paragraph=paragraph,
        references=paper.references(paragraph, credit),
        repeat=group._run.command,
    )
