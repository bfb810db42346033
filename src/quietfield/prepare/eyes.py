"""Computes the eyes' fields on a recording's channels, and projects them out of the analysis."""

from dataclasses import replace

import numpy as np

from quietfield.anatomy import template
from quietfield.anatomy.spaces import from_head
from quietfield.base.arrays import Array, gram, transform
from quietfield.base.errors import InputError, option
from quietfield.core.warning import warn
from quietfield.head import eyes
from quietfield.head.model import Field
from quietfield.methods.linear.ongoing_eyes import find_ongoing
from quietfield.methods.ocular import FEWEST_LEFT, Judge
from quietfield.noise.model import even_rows, mixing, without
from quietfield.prepare.recordings.signal import Signal
from quietfield.prepare.sensors.coils import read_coils
from quietfield.prepare.setup import Eyes, Setup


def judge_of(setup: Setup) -> Judge | None:
    """The detector of eye artefacts for this setup, or None if sensor positions are unknown."""
    if (fields := _fields(setup)) is None:
        return None
    patterns, kinds = fields
    brain, has_meg = Field.of(setup.head.model), bool(np.any(setup.types != "eeg"))
    return Judge(even_rows(setup.noise), patterns, brain, setup.grid, kinds, has_meg)


def _fields(setup: Setup) -> tuple[Array, Array] | None:
    """The eyes' fields (candidate positions, patterns, channels), and each pattern's kind.

    MEG is sensitive to opposed movements of the eyes in all directions, and has its own sphere.
    """
    if setup.runs:
        return _fields_of_runs(setup)
    to_head = np.linalg.inv(from_head(setup.frames, "mni"))
    places, is_eeg = transform(to_head, eyes.PLACES), setup.types == "eeg"
    parts, center = [], transform(to_head, template.CENTER)
    if is_eeg.any():
        sites, mixed = setup.places[is_eeg], np.eye(int(is_eeg.sum()))
        if setup.electrodes is not None:
            sites, mixed = setup.electrodes.layout(np.array(setup.names)[is_eeg].tolist())
        own = eyes.potentials(places, sites, center) @ mixed.T
        parts.append((is_eeg, np.tile(own, (1 if is_eeg.all() else len(eyes.OWN_SHARES), 1, 1, 1))))
    if not is_eeg.all():
        try:
            coils, mixed = read_coils(setup.recording.info, np.array(setup.names)[~is_eeg].tolist())
        except InputError:  # a forward solution may know coils that we do not
            return None
        parts.append(
            (~is_eeg, np.vstack(list(eyes.magnetic_fields(places, coils, center))) @ mixed.T)
        )
    found = []
    for chosen, own in parts:
        own = to_head[:3, :3].T @ own
        together, opposed = own.sum(axis=1), own[:, 0] - own[:, 1]
        patterns = np.concatenate([together, opposed[:, : 1 if chosen is is_eeg else 3]], axis=1)
        found.append(np.zeros((*patterns.shape[:2], len(is_eeg))))
        found[-1][..., chosen] = patterns
    fields = np.concatenate(found, axis=1)
    kinds = np.concatenate([np.minimum(np.arange(each.shape[1]), 3) for each in found])
    return (fields, kinds) if np.isfinite(fields).all() else None


def _fields_of_runs(setup: Setup) -> tuple[Array, Array] | None:
    found = [(run, own) for run in setup.runs if (own := _fields(run.setup))]
    if len(found) < len(setup.runs):
        return None
    return np.sum([fields @ run.weighted.T for run, (fields, _) in found], axis=0), found[0][1][1]


def without_eyes(setup: Setup, signal: Signal) -> Setup:
    """The setup with detected eye patterns projected out.

    With `artifacts="eyes"`, the typical patterns of a blink and of a sideways movement are removed
    even if none is detected.
    """
    wanted = setup.options.artifacts
    if wanted is None or (judge := judge_of(setup)) is None:
        if wanted == "eyes":
            raise InputError(
                "Removing the eyes needs sensors with known positions. Leave out "
                f"{option('artifacts')}."
            )
        return setup
    setup = replace(setup, eye_fields=np.concatenate(judge.eyes[:, judge.kinds < 3]))
    noise, seen = setup.noise, judge.rows @ mixing(setup.noise)
    if signal.stretches is None:
        samples = signal.average
        patterns = judge.find(signal.context, samples, gram(seen) * noise.origin.nave / signal.nave)
    else:
        patterns, samples = find_ongoing(judge, [each for each in signal.stretches if each])
    sideways, measured = [judge.is_sideways(each) for each in patterns], len(patterns)
    if wanted == "eyes":
        lacking = [axis for axis, own in ((0, True), (2, False)) if own not in sideways]
        patterns = np.vstack([patterns, judge.eyes[1, lacking] @ judge.rows.T])
    if not len(patterns):
        return setup
    if noise.rank - len(patterns) < FEWEST_LEFT and wanted == "eyes":
        raise InputError(
            "Too few channels remain to localize a source once the eyes' patterns are left out. "
            f"Give more channels, or leave out {option('artifacts')}."
        )
    window = judge.rows @ samples
    share = float(np.sum((np.linalg.qr(patterns.T)[0].T @ window) ** 2) / np.sum(window**2))
    if measured:
        warn("eyes", share=share, upward=not all(sideways), sideways=any(sideways))
    directions = mixing(noise) @ np.linalg.solve(seen, patterns.T)
    blind = without(noise, directions, np.arange(len(setup.names)))
    return replace(setup, noise=blind, eyes=Eyes(share, len(patterns)))
