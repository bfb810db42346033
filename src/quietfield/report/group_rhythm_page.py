"""The page of a test of a group's rhythms."""

from quietfield.group.power_person import POWER, TIME_FREQUENCY
from quietfield.report import group_rhythm_figures as figures
from quietfield.report import group_rhythm_words as words
from quietfield.report import html, rhythm_words
from quietfield.report.plate import Plate
from quietfield.report.slices import Scene
from quietfield.results.group_rhythms import GroupRhythmFindings

MOST_SLICED = 4  # peaks


def _slices(group: GroupRhythmFindings) -> tuple[list[Plate], str]:
    """Through the peaks of the first contrast that has any, and the note on them."""
    if not group.sources:
        return [], ""
    contrasts = [group.clusters[source.cluster].contrast for source in group.sources]
    count = min(contrasts.count(contrasts[0]), MOST_SLICED)
    dipoles = [source._as_dipole for source in group.sources[:count]]
    scene = Scene.in_template(dipoles, figures.overlay(group, None, contrasts[0]))
    subject = figures.heading(group, None, contrasts[0])
    titles = [f"Peak {n}: {place}; {subject}" for n, place in enumerate(group.places()[:count], 1)]
    left_out = " The other peaks are only in the table." * (len(contrasts) > count)
    return scene.plates(group.positions()[:count], titles), scene.note + left_out


def render(group: GroupRhythmFindings) -> str:
    paragraph, (brain, note) = words.methods(group), _slices(group)
    powers, over_time, networks = (
        figures.worth_showing(group, kinds)
        for kinds in ([POWER], [TIME_FREQUENCY], words.EDGE_MEASURES)
    )
    return html.fill(
        "group_rhythms.html",
        findings=words.findings(group),
        warnings=group.warnings,
        tests=words.test_table(group),
        clusters=words.cluster_table(group),
        sources=words.source_table(group),
        cortices=[figures.surface_plate(group, *case) for case in powers],
        brain=brain,
        brain_note=note,
        over_time=[figures.time_frequency_plate(group, None, name) for _, name in over_time],
        networks=[figures.network_plates(group, *case) for case in networks],
        values=list(map(Plate.of, figures.people(group))),
        people=words.people_table(group),
        paragraph=paragraph,
        references=rhythm_words.references(paragraph + note),
        repeat=group._run.command,
    )
