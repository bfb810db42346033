"""The folder of an analysis of rhythms."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from quietfield.anatomy.cortex import TEMPLATE_SIZE
from quietfield.base.storage import Record, Schema, intact
from quietfield.core.diagnostic import Diagnostic
from quietfield.methods.fourier import Band
from quietfield.oscillations.areas import Areas, Probes
from quietfield.oscillations.bands import as_band
from quietfield.oscillations.signals import Signals
from quietfield.read.tables import write_table
from quietfield.results import folder, migration
from quietfield.results import rhythms as rows
from quietfield.results.filters import Filters
from quietfield.results.layout import Layout
from quietfield.results.rhythms import RhythmFindings
from quietfield.results.schema import keys

METHOD = "rhythms"  # in result.json, where a localization has its method
_FILTERS = "positions orientations weights ch_names compensation"
RHYTHMS = Schema(
    Record(
        "", dict, keys("bands broadband", areas="_areas", signals="_signals", filters="_filters")
    ),
    (
        Record("Areas", Areas, keys("atlas names centres leakage own_share painted probes")),
        Record("Probes", Probes, keys("points labels fields")),
        Record("Signals", Signals, keys("values sfreq first_time numbers onsets conditions")),
        Record("Filters", Filters, keys(_FILTERS, layout="_layout")),
        Record("Layout", Layout, keys("kinds places maxwell")),
    ),
)


def write(found: RhythmFindings, place: Path, kinds: Sequence[str], band: str | Band) -> None:
    """Write the signals and the tables. The tables of edges are for these `kinds` and `band`."""
    RHYTHMS.write(place / folder.ARRAYS, vars(found))
    pairs = zip(rows.peak_rows(found), rows.resolution_rows(found), strict=True)
    tables = {
        folder.TABLE: rows.power_rows(found),
        "spectra.tsv": rows.spectrum_rows(found),
        "areas.tsv": [peaks | resolution for peaks, resolution in pairs],
        "edges.tsv": [row for kind in kinds for row in rows.edge_rows(found, kind, band)],
    }
    for name, table in tables.items():
        if table:
            write_table(place / name, list(table[0]), table)
    bundles = [row for kind in kinds for row in rows.bundle_rows(found, kind, band)]
    if kinds:
        write_table(place / "bundles.tsv", rows.BUNDLE_COLUMNS, bundles)
    summary = {
        "method": METHOD,
        "bands_hz": found.bands,
        "bundles": bundles,
        "warnings": found.warnings,
        "diagnostics": found.diagnostics,
        "run": found.run,
    }
    folder.write_summary(place, summary)


def read(place: Path, summary: dict[str, Any]) -> RhythmFindings:
    with intact(place):
        found = RhythmFindings(
            warnings=list(summary["warnings"]),
            diagnostics=[Diagnostic(own["code"], own["values"]) for own in summary["diagnostics"]],
            run=summary["run"],
            **RHYTHMS.build(migration.load(place / folder.ARRAYS, summary)),
        )
        _check(found)
    return found


def _check(found: RhythmFindings) -> None:
    """Raise a ValueError unless the parts fit together."""
    areas, signals, count = found._areas, found._signals, len(found.names)
    shapes = (
        (areas.centres.shape, (count, 3)),
        (areas.leakage.shape, (count, count)),
        (areas.own_share.shape, (count,)),
        (areas.probes.fields.shape[::2], (len(areas.probes.labels), count)),
        (areas.probes.points.shape, (len(areas.probes.labels), 3)),
        (areas.painted.shape, (2 * TEMPLATE_SIZE,)),
        (signals.values.shape[:-1], (len(signals.numbers), count)),
        (found._filters.weights.shape, (count, len(found._run.channels))),
    )
    if any(have != want for have, want in shapes) or areas.painted.max() >= count:
        raise ValueError("its arrays do not fit its areas")
    if not (signals.values.size and np.isfinite(signals.values).all() and signals.sfreq > 0):
        raise ValueError("its signals are empty or not finite")
    for band in (found.broadband, *found.bands.values()):
        as_band(band)
