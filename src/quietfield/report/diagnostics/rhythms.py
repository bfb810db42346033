"""Warnings about an analysis of rhythms."""

from quietfield.base.errors import listing, option
from quietfield.report.diagnostics.catalogue import wording


@wording
def bands_narrowed(
    narrowed: dict[str, list[float]],
    left_out: list[str],
    passband_hz: list[float],
    segment_s: float,
) -> str:
    changes = [f"{name} is {low:.3g}–{high:.3g} Hz" for name, (low, high) in narrowed.items()]
    changes += [f"{name} is left out" for name in left_out]
    return (
        f"The data's filter passes {passband_hz[0]:.3g}–{passband_hz[1]:.3g} Hz, and a segment of "
        f"{segment_s:.3g} s is just long enough for two cycles of {2 / segment_s:.2g} Hz, so "
        f"{listing(changes)}. Compare relative power only between recordings with the same bands."
    )


@wording
def segments_spoilt(numbers: list[int], total: int, what: str) -> str:
    return (
        f"Left out {len(numbers)} of {total} {what}, which are flat, or have far more power than "
        "usual at low or high frequencies in most areas, as movement and muscle artefacts do "
        f"({option('reject', 'none', 'reject=None')} keeps them). Counted from 0, they are: "
        f"{listing(numbers)}."
    )


@wording
def edge_test_weak(duration_s: float, needed_s: float, kind: str) -> str:
    return (
        f"With {duration_s:.0f} s of data, the test of {kind} edges can hardly find a connection, "
        f"so finding none means little. The test needs about {needed_s:.0f} s in this band, and "
        "several minutes for a weak connection."
    )
