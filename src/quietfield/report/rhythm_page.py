"""The page of an analysis of rhythms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from quietfield.base.errors import InputError
from quietfield.methods.fourier import Band
from quietfield.oscillations.connectivity import KINDS
from quietfield.oscillations.wavelets import time_frequency
from quietfield.report import page, rhythm_words
from quietfield.report import rhythm_figures as figures
from quietfield.report.chart import REM_PER_INCH, page_style, tiles
from quietfield.report.style import png
from quietfield.results.rhythms import RhythmFindings


def images(made: Sequence[Figure]) -> list[dict[str, Any]]:
    return [{"image": png(each), "rem": REM_PER_INCH * each.get_figwidth()} for each in made]


def _over_time(found: RhythmFindings, band: str | Band) -> dict[str, Any]:
    """A spectrogram where the band is strongest, or for trials the area where it changes most."""
    signals, area = found._signals, rhythm_words.strongest_area(found, band)
    kinds = ["induced", "evoked", "phase-locking"] if signals.onsets is None else ["total"]
    cortex, made = None, []
    if (change := found._change(band)) is not None:
        area = int(np.abs(change).argmax())
        figure = figures.paint(found, change, "induced power (dB)", signed=True)
        title = f"{rhythm_words.band_title(found, band)}, from 0 to {signals.times[-1]:.2g} s"
        figure.suptitle(f"{title}, against the time before 0", parse_math=False)
        cortex = png(figure, 100)
    try:
        own = replace(signals, values=signals.values[:, area : area + 1])
        for kind in kinds:
            picture = time_frequency(own, found.broadband, kind, None, None, "auto")
            made.append(figures.time_frequency(picture, 0, found.names[area]))
    except InputError as error:
        return {"pictures": [], "cortex": None, "lacking": str(error)}
    return {"pictures": images(made), "cortex": cortex, "lacking": None}


def render(found: RhythmFindings, kinds: Sequence[str], band: str | Band) -> str:
    paragraph = rhythm_words.methods(found, kinds, band)
    with page_style():
        cortex = png(figures.plot_surface(found, band, relative=True), 100)
        over_time = _over_time(found, band)
        networks = [
            {
                "title": KINDS[kind],
                "sentence": rhythm_words.network(found, kind, band),
                "pictures": images(figures.network_panels(found, kind, band)),
                "table": rhythm_words.bundle_table(found, kind, band),
            }
            for kind in kinds
        ]
    return page.fill(
        "rhythms.html",
        finding=rhythm_words.finding(found, (), band),
        band=rhythm_words.band_title(found, band),
        bands=rhythm_words.band_table(found),
        warnings=found.warnings,
        cortex=cortex,
        spectra=tiles(figures.spectra(found, band)),
        over_time=over_time,
        is_continuous=found._signals.onsets is not None,
        networks=networks,
        most_drawn=figures.MOST_COLOURED,
        resolution=rhythm_words.resolution(found),
        areas=rhythm_words.area_table(found),
        paragraph=paragraph,
        references=rhythm_words.references(paragraph),
        repeat=found._run.command,
    )
