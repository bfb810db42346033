"""The page of an analysis of rhythms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from quietfield.base.errors import InputError
from quietfield.methods.fourier import Band
from quietfield.oscillations.connectivity import KINDS
from quietfield.oscillations.wavelets import time_frequency
from quietfield.report import html, rhythm_words
from quietfield.report import rhythm_figures as figures
from quietfield.report.plate import Plate
from quietfield.results.rhythms import RhythmFindings


def _over_time(found: RhythmFindings, band: str | Band) -> dict[str, Any]:
    """A spectrogram where the band is strongest, or for trials the area where it changes most."""
    signals, area = found._signals, rhythm_words.strongest_area(found, band)
    kinds = ["induced", "evoked", "phase-locking"] if signals.onsets is None else ["total"]
    if (change := found._change(band)) is not None:
        area = int(np.abs(change).argmax())
    made = []
    try:
        own = replace(signals, values=signals.values[:, area : area + 1])
        for kind in kinds:
            picture = time_frequency(own, found.broadband, kind, None, None, "auto")
            made.append(
                figures.time_frequency(
                    picture, 0, f"{found.names[area]}: {kind}{' power' * (kind != 'phase-locking')}"
                )
            )
    except InputError as error:
        return {"plates": [], "lacking": str(error)}
    return {"plates": made, "lacking": None}


def render(found: RhythmFindings, kinds: Sequence[str], band: str | Band) -> str:
    paragraph = rhythm_words.methods(found, kinds, band)
    networks = [
        {
            "title": KINDS[kind],
            "sentence": rhythm_words.network(found, kind, band),
            "plates": figures.network_plates(found, kind, band),
            "table": rhythm_words.bundle_table(found, kind, band),
        }
        for kind in kinds
    ]
    return html.fill(
        "rhythms.html",
        finding=rhythm_words.finding(found, (), band),
        band=rhythm_words.band_title(found, band),
        bands=rhythm_words.band_table(found),
        warnings=found.warnings,
        cortex=figures.power_plate(found, band, relative=True),
        change=figures.change_plate(found, band),
        spectra=list(map(Plate.of, figures.spectra(found, band))),
        over_time=_over_time(found, band),
        is_continuous=found._signals.onsets is not None,
        networks=networks,
        most_drawn=figures.MOST_COLOURED,
        resolution=rhythm_words.resolution(found),
        areas=rhythm_words.area_table(found),
        paragraph=paragraph,
        references=rhythm_words.references(paragraph),
        repeat=found._run.command,
    )
