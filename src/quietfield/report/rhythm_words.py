"""An analysis of rhythms in words: the sentence, the tables and the methods for a paper."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from quietfield.methods.fourier import Band
from quietfield.oscillations import areas, edges, power
from quietfield.oscillations.bands import in_hz
from quietfield.oscillations.connectivity import KINDS
from quietfield.report import numbers, paper, words
from quietfield.results.rhythms import NAM2, RhythmFindings, bundle_rows

REFERENCES = {
    "Donoghue 2020": (
        "Donoghue and others (2020). Parameterizing neural power spectra into periodic and "
        "aperiodic components. Nature Neuroscience 23, 1655."
    ),
    "Hipp 2012": (
        "Hipp, Hawellek, Corbetta, Siegel and Engel (2012). Large-scale cortical correlation "
        "structure of spontaneous oscillatory activity. Nature Neuroscience 15, 884."
    ),
    "Vinck 2011": (
        "Vinck, Oostenveld, van Wingerden, Battaglia and Pennartz (2011). An improved index of "
        "phase-synchronization for electrophysiological data in the presence of volume-conduction, "
        "noise and sample-size bias. NeuroImage 55, 1548."
    ),
    "Nolte 2004": (
        "Nolte, Bai, Wheaton, Mari, Vorbach and Hallett (2004). Identifying true brain interaction "
        "from EEG data using the imaginary part of coherency. Clin. Neurophysiol. 115, 2292."
    ),
}
CITED = {"envelope": "Hipp 2012", "wpli": "Vinck 2011", "imcoh": "Nolte 2004"}
_ATLASES = {"AAL": "Tzourio-Mazoyer 2002", "AAL3": "Rolls 2020", "HCPEx": "Huang 2022"}
_TESTS = {
    "lagged": "lagged coherence, by flipping its sign in blocks of time",
    "envelope": "covariance of the powers of different sources, by a bootstrap of blocks of time",
}


def band_title(found: RhythmFindings, band: str | Band) -> str:
    name, hertz = found._band_name(band), in_hz(found._band(band))
    return name if name == hertz else f"{name} ({hertz})"


def strongest_area(found: RhythmFindings, band: str | Band) -> int:
    return int(found.power(band, relative=True).argmax())


def _data(found: RhythmFindings) -> str:
    signals = found._signals
    kinds = " and ".join(sorted({"EEG" if t == "eeg" else "MEG" for t in found._run.channel_types}))
    if signals.onsets is None:
        return f"{len(signals.values)} trial{'s' * (len(signals.values) > 1)} of {kinds}"
    return f"{signals.duration:.0f} s of {kinds}"


def finding(found: RhythmFindings, kinds: Sequence[str], band: str | Band) -> str:
    """Where the band's share of the power is largest, and a sentence for each network."""
    area, (low, high) = strongest_area(found, band), found._band(band)
    share, peak = found.power(band, relative=True)[area], found._shapes.peak[area]
    text = (
        f"In {_data(found)}, the relative power of {band_title(found, band)} was greatest near the "
        f"{found.names[area]} ({share:.0%} of {in_hz(found.broadband)})"
    )
    text += f", with a spectral peak at {peak:.1f} Hz." if low <= peak <= high else "."
    if (change := found._change(band)) is not None:
        most = int(np.abs(change).argmax())
        size = f"{change[most]:+.1f}".replace("-", "−")
        text += f" After time 0, its power changed most near the {found.names[most]} ({size} dB, "
        text += "not tested)."
    return " ".join([text, *(network(found, kind, band) for kind in kinds)])


def network(found: RhythmFindings, kind: str, band: str | Band) -> str:
    test = found._test(kind, band)
    if not test.bundles:
        least = test.p_values.min()
        why = f"smallest corrected p = {least:.2g}" if test.has_power else "the data are too short"
        return f"The {KINDS[kind]} showed no connection beyond leakage ({why})."
    first, count = test.bundles[0], len(test.bundles)
    one, other = (found.names[area] for area in first.areas)
    where = f"has its sources near the {one}" + (f" and the {other}" if other != one else "")
    if not first.placed:
        where = f"could not be placed, and is strongest between the {one} and the {other}"
    amount = "at least " * (count == edges.MOST_BUNDLES) + paper.number(count)
    which = "it" if count == 1 else "the strongest"
    is_located = any(each.placed and len(set(each.areas)) == 2 for each in test.bundles)
    caution = " None was located between two different areas." * (not is_located)
    return (
        f"The {KINDS[kind]} showed {amount} coupling{'s' * (count > 1)} that leakage cannot "
        f"explain; {which} {where} (corrected p {numbers.p_value(first.p_value, edges.DRAWS)})."
        f"{caution}"
    )


def band_table(found: RhythmFindings) -> dict[str, list[str]]:
    best = {name: strongest_area(found, name) for name in found.bands}
    return {
        "band": [band_title(found, name) for name in best],
        "strongest area": [found.names[area] for area in best.values()],
        "relative power": [f"{found.power(n, True)[area]:.0%}" for n, area in best.items()],
        "median of areas": [f"{np.median(found.power(name, True)):.0%}" for name in best],
        "power (nAm²)": [_size(found.power(name)[area] * NAM2) for name, area in best.items()],
    }


def _size(value: float) -> str:
    return f"{value:.3g}" if value < 1000 else f"{value:.0f}"


def area_table(found: RhythmFindings) -> dict[str, list[str]]:
    def shown(values: Sequence[float], form: str) -> list[str]:
        return ["–" if np.isnan(value) else format(value, form) for value in values]

    table = {"area": found.names}
    table |= {name: shown(found.power(name, True).tolist(), ".0%") for name in found.bands}
    table["peak (Hz)"] = shown(found._shapes.peak.tolist(), ".1f")
    table["exponent"] = shown(found._shapes.exponent.tolist(), "z.2f")
    table["own share"] = shown(found._areas.own_share.tolist(), ".0%")
    table["inseparable from the area"] = [
        ", ".join(found.names[other] for other in np.flatnonzero(~row) if other != area)
        for area, row in enumerate(found._areas.separable)
    ]
    return table


def bundle_table(found: RhythmFindings, kind: str, band: str | Band) -> dict[str, list[str]]:
    def end(bundle: edges.Bundle, side: int) -> str:
        name, others = found.names[bundle.areas[side]], len(bundle.ends[side]) - 1
        if not bundle.placed:
            return f"not placed; strongest in the {name}"
        return name + f" ({others} more may fit)" * bool(others)

    rows = bundle_rows(found, kind, band)
    test = found._test(kind, band)
    bundles = test.bundles
    return {
        "bundle": [str(row["bundle"]) for row in rows],
        "one source's area": [end(bundle, 0) for bundle in bundles],
        "the other's area": [end(bundle, 1) for bundle in bundles],
        "corrected p": [
            numbers.p_value(row["p_value"], edges.DRAWS).removeprefix("= ") for row in rows
        ],
        "edges": [str(row["edges"]) for row in rows],
        "significant edges": [
            str(np.sum((test.members == row["bundle"]) & (test.p_values <= edges.LEVEL)) // 2)
            for row in rows
        ],
    }


def resolution(found: RhythmFindings) -> str:
    inseparable, count = ~found._areas.separable, len(found.names)
    merged = int(np.sum(inseparable.sum(axis=1) > 1))
    return (
        f"These sensors cannot separate {merged} of the {count} areas from at least one other, and "
        f"the {(inseparable.sum() - count) // 2} edges between such areas are not tested. If the "
        f"whole brain is equally active, only {np.median(found._areas.own_share):.0%} of a typical "
        "area's signal comes from the area itself, so an area's name is approximate."
    )


def methods(found: RhythmFindings, kinds: Sequence[str], band: str | Band) -> str:
    run, signals, atlas = found._run, found._signals, found._areas.atlas
    channels = " and ".join(
        f"{count} {words.TYPE_NAMES[kind]}" for kind, count in Counter(run.channel_types).items()
    )
    noun = "trials" if signals.onsets is None else "segments"
    space = {None: "a volume grid", "own": "the subject's own cortex"}.get(
        run.head_model.cortex, "the cortex of fsaverage (Fischl 1999)"
    )
    cited = f" ({_ATLASES[atlas]})" if atlas in _ATLASES else ""
    parts = [
        f"Rhythms were analysed with quietfield {run.versions['quietfield']}.",
        f"The data were {channels}, of rank {run.rank}, sampled at {run.sfreq_hz:.4g} Hz with a "
        f"passband of {in_hz(run.passband_hz)}.",
        f"Of the recording's {run.segments} {noun}, {len(run.left_out) or 'none'} were left out as "
        f"artefacts; the results are from {len(signals.values)} {noun} of {signals.seconds:.3g} s.",
    ]
    if run.eyes is not None:
        parts.append(f"The eyes' spatial patterns ({run.eyes.patterns}) were projected out.")
    parts += [
        f"The head model was {words.head_model(found)}; sources lay on {space}.",
        f"Each of the {len(found.names)} areas of {atlas}{cited} was represented by the first "
        "principal component of its minimum-norm currents (free orientations, depth exponent "
        f"{areas.DEPTH:g}, λ² = {areas.LAMBDA2:.2g}), divided by that filter's gain for a "
        "uniformly active brain.",
        "Spectra were estimated by Welch's method, with Hann windows of "
        f"{found._spectra.length / signals.sfreq:.2g} s that overlapped by half. Relative power is "
        f"the share of {in_hz(found.broadband)}.",
        "Peaks and the aperiodic part were fitted with FOOOF (Donoghue 2020) from "
        f"{max(power.FITTED[0], found.broadband[0]):.3g} to "
        f"{min(power.FITTED[1], found.broadband[1]):.3g} Hz.",
    ]
    if signals.onsets is None:
        parts.append("Time-frequency measures used Morlet wavelets of 3 to 7 cycles.")
    for kind in kinds:
        parts.append(
            f"For the {KINDS[kind]} ({CITED[kind]}) in {band_title(found, band)}, each edge was "
            "tested against independent sources with any leakage, through the "
            f"{_TESTS['envelope' if kind == 'envelope' else 'lagged']}."
        )
    if kinds:
        parts.append(
            f"The largest statistic over edges in up to {edges.DRAWS} draws corrected each test "
            "for the number of edges, and edges that leakage copies from one coupling were "
            "grouped into a bundle."
        )
    return " ".join(parts)


def references(text: str) -> list[str]:
    return sorted(
        paper.references(text) + [full for key, full in REFERENCES.items() if key in text]
    )
