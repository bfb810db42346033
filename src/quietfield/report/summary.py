"""Each kind of result as one figure for a paper, at the width of a journal's columns."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from quietfield.base.atomic import PathLike
from quietfield.base.errors import InputError, log
from quietfield.group.power_person import POWER, TIME_FREQUENCY
from quietfield.methods.fourier import Band
from quietfield.report import (
    brain,
    components_page,
    fields,
    group_figures,
    group_rhythm_figures,
    numbers,
    page,
    rhythm_figures,
    surface,
    traces,
    words,
)  # fmt: skip
from quietfield.report.chart import file_style
from quietfield.report.group_rhythm_words import EDGE_MEASURES
from quietfield.report.plate import HALF, Plate
from quietfield.report.sheet import sheet
from quietfield.report.slices import Scene
from quietfield.results.components import details_of
from quietfield.results.events import EventFindings
from quietfield.results.findings import Findings
from quietfield.results.group import GroupFindings
from quietfield.results.group_rhythms import GroupRhythmFindings
from quietfield.results.rhythms import RhythmFindings

WIDTHS_MM = {1: 85.0, 2: 180.0}  # by the number of columns
FILES = {1: "figure-single-column", 2: "figure"}
MOST_SOURCES = 4
TALLEST_MM = 240.0  # what a journal's page holds


def figure(plates: Sequence[Plate], columns: int) -> Figure:
    """The plates come in order of importance, and the last are left out if they do not fit."""
    if columns not in (1, 2):
        raise InputError(f"columns is {columns!r}. Give 1 for 85 mm, or 2 for 180 mm.")
    width, tallest = (72 / 25.4 * each for each in (WIDTHS_MM[columns], TALLEST_MM))
    return sheet(plates, width, lettered=True, tallest=tallest)


def write(plates: Sequence[Plate], place: Path) -> None:
    """In both widths, as PDF and as PNG at 300 dpi."""
    log.info("Drawing the summary figure")
    with file_style():
        for columns, name in FILES.items():
            made = figure(plates, columns)
            made.savefig(place / f"{name}.pdf", dpi=300, metadata={"CreationDate": None})
            made.savefig(place / f"{name}.png", dpi=300)


def _sliced(result: Findings, mri: PathLike | None, prefix: str = "") -> list[Plate]:
    """One source fills the width, and several stand in pairs."""
    titles = [prefix + title for title in words.source_titles(result)]
    plates = Scene.of([result], mri).plates(result.positions()[:MOST_SOURCES], titles)
    return plates if len(plates) == 1 else [replace(each, width=HALF) for each in plates]


def of_result(result: Findings, mri: PathLike | None) -> list[Plate]:
    """Where, when, and how well the sources explain the field."""
    plates, charts = _sliced(result, mri), traces.plates(result)
    if result._cortex is not None and plates:
        plates = [surface.result_plate(result)]
    if not result.sources:
        title = f"{result.method}: no source from {words.window(result)}{words.p_value(result)}"
        if not charts and not plates:  # a rhythm, which has no traces
            scene = Scene.of([result], mri)
            return [Plate(title, scene.slices(scene.backdrop.middle))]
        first, *rest = plates + charts
        plates, charts = [replace(first, title=f"{title}. {first.title}".strip())], rest
    sample = words.peak_sample(result)
    all_maps = [] if result._rhythm else fields.field_maps(result, [sample])
    time = numbers.milliseconds(result.times[sample], result.times)
    maps = [each.plate(time) for each in sorted(all_maps, key=lambda each: not each.signed)]
    count = bool(result.sources)
    plates += charts[:count] + maps[:1]
    is_odd = sum(plate.width == HALF for plate in plates) % 2
    return plates + (maps[1:] + charts[count:])[:is_odd]


def of_comparison(results: Sequence[Findings], mri: PathLike | None) -> list[Plate]:
    plates = page.comparison_plates(results, Scene.of(results, mri), HALF)
    return plates[: 2 * MOST_SOURCES] or of_result(results[0], mri)


def of_kinds(averages: Sequence[Findings], mri: PathLike | None) -> list[Plate]:
    """For each kind of event, its first source and its sources' time courses."""
    plates = []
    for number, result in enumerate(averages, 1):
        plates += [replace(p, width=HALF) for p in _sliced(result, mri, f"Kind {number}. ")[:2]]
        title = f"Kind {number}" + ": no source" * (not result.sources)
        plates += [replace(each, title=title) for each in traces.plates(result)[:2]]
    return plates


def of_events(
    events: EventFindings, averages: Sequence[Findings], mri: PathLike | None
) -> list[Plate]:
    return [brain.clusters_plate(events, Scene.of(events.results, mri)), *of_kinds(averages, mri)]


def of_components(results: Sequence[Findings]) -> list[Plate]:
    """The dipoles of the brain's components, and the map and the fit of the first few."""
    chosen = [each for each in results if components_page.kind_of(each) == components_page.BRAIN]
    points = np.vstack([np.zeros((0, 3)), *(1e3 * each.positions("mni152") for each in chosen)])
    labels = [f"component {details_of(each).component}" for each in chosen for _ in each.sources]
    title = f"{len(chosen)} of {len(results)} components fit dipoles in the brain"
    shown = chosen[:MOST_SOURCES] or results[:1]
    return [
        brain.template_plate(title, points, labels, counted=False),
        *components_page.plates(shown),
    ]


def of_group(group: GroupFindings) -> list[Plate]:
    """The effects on the cortex with their waveforms, or else the test that found none."""
    if plates := group_figures.effect_plates(group):
        return plates
    charts = group_figures.evidence(group)[:1] + group_figures.courses(group) * bool(group.sources)
    first, *rest = map(Plate.of, charts)
    return [replace(first, title="No significant cluster"), *rest]


def of_rhythms(found: RhythmFindings, kinds: Sequence[str], band: str | Band) -> list[Plate]:
    """The band's power or its change, the spectra, and the first kind of network."""
    cortex = rhythm_figures.change_plate(found, band) or rhythm_figures.power_plate(
        found, band, True
    )
    spectra = list(map(Plate.of, rhythm_figures.spectra(found, band)))
    if not kinds:
        return [cortex, *spectra]
    return [cortex, spectra[0], rhythm_figures.network_plates(found, kinds[0], band)[0]]


def of_group_rhythms(group: GroupRhythmFindings) -> list[Plate]:
    """The clearest effect on power, any other significant measure, and each person's values."""
    shown = partial(group_rhythm_figures.worth_showing, group)
    plates = [group_rhythm_figures.surface_plate(group, *shown([POWER])[0])]
    for measure, contrast in shown([TIME_FREQUENCY])[:1]:
        if group._clusters_of(measure, contrast):
            plates.append(group_rhythm_figures.time_frequency_plate(group, None, contrast))
    for measure, contrast in shown(EDGE_MEASURES)[:1]:
        if group._clusters_of(measure, contrast):
            plates.append(group_rhythm_figures.network_plates(group, measure, contrast)[0])
    return plates + list(map(Plate.of, group_rhythm_figures.people(group)[:2]))
