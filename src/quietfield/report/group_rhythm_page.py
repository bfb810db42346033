"""The page of a test of a group's rhythms."""

from pathlib import Path
from typing import Any

from quietfield.group.power_person import POWER, TIME_FREQUENCY
from quietfield.report import group_rhythm_figures as figures
from quietfield.report import group_rhythm_words as words
from quietfield.report import page, rhythm_words
from quietfield.report.chart import page_style, tiles
from quietfield.report.rhythm_page import images
from quietfield.report.slices import Scene
from quietfield.report.style import png
from quietfield.results.folder import PAGE
from quietfield.results.group_rhythms import GroupRhythmFindings

MOST_PICTURES = 6  # of each kind, so that the page stays small
MOST_SLICED = 4  # sources


def _shown(group: GroupRhythmFindings, kinds: list[str]) -> list[tuple[str, str]]:
    """The measures and contrasts of those kinds that have an effect, or else the nearest to one."""
    cases = [
        (own[measure.name], measure.name, contrast)
        for contrast, own in group._run.measure_p_values.items()
        for measure in group._measures
        if measure.kind in kinds and measure.name in own
    ]
    best = sorted(cases)[:MOST_PICTURES]
    chosen = [case for case in best if case[0] <= group._run.test.false_alarm_rate] or best[:1]
    return [case[1:] for case in cases if case in chosen]


def _slices(group: GroupRhythmFindings) -> dict[str, Any] | None:
    """Through the sources of the first contrast that has any."""
    if not group.sources:
        return None
    contrasts = [group.clusters[source.cluster].contrast for source in group.sources]
    count = min(contrasts.count(contrasts[0]), MOST_SLICED)
    dipoles = [source._as_dipole for source in group.sources[:count]]
    scene = Scene.in_template(dipoles, figures.overlay(group, None, contrasts[0]))
    titles = [f"Peak {n}: {place}" for n, place in enumerate(group.places()[:count], 1)]
    found = page.slices(scene, group.positions()[:count], titles)
    return found | {"left_out": len(contrasts) - count, "only_peaks": True}


def write(group: GroupRhythmFindings, place: Path) -> None:
    """The page, and the first picture of the cortex as a file for a paper."""
    paragraph, brain = words.methods(group), _slices(group)
    with page_style():
        cortices = [figures.plot_surface(group, *case) for case in _shown(group, [POWER])]
        cortices[0].savefig(place / "figure.pdf", dpi=300, metadata={"CreationDate": None})
        pictures = [
            figures.plot_time_frequency(group, None, contrast)
            for _, contrast in _shown(group, [TIME_FREQUENCY])
        ]
        networks = [
            {
                "title": figures.heading(group, *case),
                "is_significant": bool(group._clusters_of(*case)),
                "pictures": images(figures.network_panels(group, *case)),
            }
            for case in _shown(group, list(words.EDGE_MEASURES))
        ]
        drawn = {"cortices": [png(each, 90) for each in cortices], "over_time": images(pictures)}
    text = page.fill(
        "group_rhythms.html",
        **drawn,
        findings=words.findings(group),
        warnings=group.warnings,
        tests=words.test_table(group),
        clusters=words.cluster_table(group),
        sources=words.source_table(group),
        brain=brain,
        networks=networks,
        most_edges=figures.MOST_EDGES,
        values=tiles(figures.people(group)),
        people=words.people_table(group),
        paragraph=paragraph,
        references=rhythm_words.references(paragraph + (brain["credit"] if brain else "")),
        repeat=group._run.command,
    )
    (place / PAGE).write_text(text, encoding="utf-8")
