"""What a file holds, and what `localize` would do with it."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import mne
import numpy as np

from quietfield.api.job import Job
from quietfield.base.arrays import Array
from quietfield.base.errors import InputError, listing, option
from quietfield.core.warning import warn
from quietfield.noise.rank import Scatter, find_subspace
from quietfield.noise.select import FEWEST_SAMPLES
from quietfield.prepare.epoching import baseline_length, crowding, onsets_of
from quietfield.prepare.heads.choice import describe_head, place_head
from quietfield.prepare.noise.given import NoiseSamples
from quietfield.prepare.options import Options
from quietfield.prepare.recordings.cuts import within
from quietfield.prepare.recordings.recording import Recording, wrap
from quietfield.prepare.sensors import channels as chs
from quietfield.prepare.sensors.agreement import unlike_others
from quietfield.prepare.sensors.electrodes import locate
from quietfield.read import events as marks
from quietfield.read.formats import read_recording, shortened
from quietfield.read.marks import TIME_ZERO, Event

WINDOW = (0.05, 0.15)  # seconds; a suggestion that users will replace with their own
LONGEST = 400  # samples in the suggested window
KINDS = {"raw": "continuous", "epochs": "epochs", "evoked": "average"}


def inspect(path: str, montage: str | None = None) -> Iterator[tuple[str, str]]:
    """Yield (title, text) lines. A problem that would stop `localize` is a line, not an error."""
    found = read_recording(path)
    data = found[0] if isinstance(found, list) else found
    recording, info = wrap(data), data.info
    first, last = recording.first_time + np.array([0, recording.n_times - 1]) / recording.sfreq
    trials = f"{recording.n_trials} " * (recording.kind == "epochs")
    yield (
        "Data",
        (
            f"{trials}{KINDS[recording.kind]}, {first:.4g} to {last:.4g} s at "
            f"{recording.sfreq:.6g} Hz, "
            f"band {recording.highpass:.3g}–{recording.lowpass:.4g} Hz"
        ),
    )
    yield (
        "Channels",
        listing((f"{n} {kind}" for kind, n in Counter(info.get_channel_types()).items()), 20),
    )
    yield "Marked bad", listing(info["bads"], 30)
    yield (
        "Projectors",
        listing(
            f"{p['desc']} ({'applied' if p['active'] else 'not yet applied'})"
            for p in info["projs"]
        ),
    )
    if recording.compensation:
        yield "Compensation", f"grade {recording.compensation}"

    job = Job(path, {"window": ("0s", "0s"), "montage": montage})
    present = [group for group in ("meg", "eeg") if group in data]
    if montage is not None and "eeg" not in present:
        warn("option_unused", name="montage")
    obstacles: dict[str, str] = {}
    for group in present:
        for title, describe in (("channels", _channels), ("head", _head)):
            text, suspects, obstacle = _attempt(describe, recording, group, montage)
            yield f"{group.upper()} {title}", text
            job = job.but(bad=(*job.steps.bad, *suspects))
            if obstacle:
                obstacles.setdefault(group, obstacle)

    events = marks.find_events(data) if recording.kind == "raw" else []
    if isinstance(found, list):
        counts = (f"{each.nave:g} trial{'s' * (each.nave != 1)}" for each in found)
        names = [shortened(str(evoked.comment)) for evoked in found]
        yield "Conditions", listing(map("{} ({})".format, names, counts), 30)
        plain = names[0] == data.comment and names[0] and names.count(names[0]) == 1
        job = job.but(condition=None if len(found) == 1 else names[0] if plain else "0")
    else:
        yield (
            "Events",
            marks.described(events if recording.kind == "raw" else marks.epoch_events(data)),
        )
    job, noise = _timed(job, recording, events)
    yield "Noise", noise

    usable = [group for group in present if group not in obstacles]
    if not usable:
        yield (
            "To localize",
            "Not as it is. " + next(iter(obstacles.values()), "It has no MEG or EEG."),
        )
    else:
        job = job if usable[0] == "eeg" else job.but(montage=None)
        yield (
            "To localize",
            job.but(channels=() if usable[0] == present[0] else (usable[0],)).command(),
        )


def _attempt(
    describe: Callable[..., tuple[str, list[str]]], *arguments: Any
) -> tuple[str, list[str], str]:
    try:
        return *describe(*arguments), ""
    except InputError as error:
        return str(error), [], str(error)


def _channels(recording: Recording, group: str, montage: str | None) -> tuple[str, list[str]]:
    info = recording.info
    names = chs.pick(info, group)
    samples = NoiseSamples(recording, (0, recording.n_times), recording.sfreq).samples(names, 1)
    if not samples.lengths:
        raise InputError(
            "The recording has no stretch of even two good samples. Give a longer recording."
        )
    pieces = samples.survey(len(names))
    sizes, types = chs.deviations(pieces), chs.types_of(info, names)
    relative, kept = (
        chs.relative_size(sizes, types),
        chs.healthy(info, names, sizes, "the data", pieces),
    )
    odd = np.flatnonzero(
        ~kept | (relative > chs.SUSPECT) | ((relative < 1 / chs.SUSPECT) & (relative > 0))
    )
    good = [name for name, keep in zip(names, kept, strict=True) if keep]
    scatter = Scatter.of([piece[kept] for piece in pieces])
    rank = find_subspace(
        scatter, None, types[kept], chs.removed_directions(info, good, info["projs"])
    ).rank
    bound = "at most " * (scatter.freedom < rank)
    suspects = {names[i]: f"{relative[i]:.2g}× the usual size" for i in odd}
    with suppress(InputError):  # problems with the head model get their own line
        suspects = (
            _unlike_others(recording, group, montage, good, [p[kept] for p in pieces]) | suspects
        )
    sound = kept & ~np.isin(names, list(suspects))
    chs.name_reference(info, np.array(names)[sound].tolist(), sizes[sound])
    described = listing((f"{name} ({why})" for name, why in suspects.items()), 20)
    return f"{len(good)} usable, of rank {bound}{rank}. Suspect: {described}", list(suspects)


def _unlike_others(
    recording: Recording, group: str, montage: str | None, names: list[str], pieces: list[Array]
) -> dict[str, str]:
    info = recording.info
    electrodes = locate(info, names, montage) if group == "eeg" else None
    placed = names if electrodes is None else list(electrodes.places)
    head = place_head(Options(window=(None, None)), info, placed, electrodes)[0].model
    pieces = [piece[np.isin(names, placed)] for piece in pieces]
    found = unlike_others(info, placed, pieces, recording.sfreq, head)
    return {
        name: "inverted polarity" if is_inverted else "unlike what the other channels predict"
        for name, is_inverted in found.items()
    }


def _head(recording: Recording, group: str, montage: str | None) -> tuple[str, list[str]]:
    info = recording.info
    names = chs.pick(info, group)
    electrodes = locate(info, names, montage) if group == "eeg" else None
    names = names if electrodes is None else list(electrodes.places)
    head = describe_head(Options(window=(None, None)), info, names, electrodes)
    if head.center_mm is None:
        fit = "" if head.residual_mm is None else f" within {head.residual_mm:.1f} mm"
        return f"the template, fitted to {head.fitted_to}{fit}", []
    center = ", ".join(f"{value:z.1f}" for value in head.center_mm)
    return f"sphere about ({center}) mm in the head frame, radius {head.radius_mm:.1f} mm", []


def _text(times: Array | tuple[float, float]) -> tuple[str, str]:
    return f"{times[0] * 1e3:z.7g}ms", f"{times[-1] * 1e3:z.7g}ms"


def _varies(recording: Recording, start: int, stop: int) -> bool:
    rows = mne.pick_types(recording.info, meg=True, eeg=True, ref_meg=False)[::4]
    values = recording.fetch(rows, max(start, stop - LONGEST), stop, 0)[0] if len(rows) else None
    return values is not None and bool(np.mean(np.ptp(values, axis=1) > 0) > 0.5)


def _about_events(job: Job, recording: Recording, events: list[Event]) -> tuple[Job, str] | None:
    """Suggest a job on the commonest event with a clean baseline, and describe its noise."""
    window = WINDOW[0], min(WINDOW[1], WINDOW[0] + LONGEST / recording.sfreq)
    counts, choices, options = marks.counts(events), [], Options(window=window)
    for label in sorted(counts, key=lambda label: (label != TIME_ZERO, -counts[label]))[:5]:
        try:
            onsets = onsets_of(marks.select(events, [label]))
        except InputError:
            continue
        length = baseline_length(recording, onsets, events, options)
        before, after = round(length * recording.sfreq), round(window[1] * recording.sfreq) + 1
        spans = [(at - before, at + after) for at in onsets.tolist()]
        whole = [
            start
            for start, stop in spans
            if within(recording.good, (start, stop)) == [(start, stop)]
        ]
        roomy = before >= FEWEST_SAMPLES and 2 * len(whole) >= len(spans)
        if roomy and _varies(recording, whole[-1], whole[-1] + before):
            quiet = crowding(onsets, events, options, length, recording.sfreq).count("")
            choices.append((quiet, len(whole), label, length))
    if not choices:
        return None
    _, count, label, length = max(choices, key=lambda choice: choice[:2])
    noise = f"{length * 1e3:.0f} ms before each of the {count} events {label}"
    return job.but(window=_text(window), event=(label,)), noise


def _timed(job: Job, recording: Recording, events: list[Event]) -> tuple[Job, str]:
    """The job with a window and noise that the recording has, and that noise's description."""
    if about := _about_events(job, recording, events):
        return about
    start, stop = max(
        recording.good_within((0, recording.n_times)),
        key=lambda span: span[1] - span[0],
        default=(0, recording.n_times),
    )
    length = int(np.clip(round(np.ptp(WINDOW) * recording.sfreq), 2, LONGEST))
    before = recording.before_zero[1]
    if FEWEST_SAMPLES <= before < stop and _varies(recording, 0, before):
        first = min(before + length // 2, max(before, stop - length))
        noise = f"{before} samples before time 0" + " in each epoch" * (recording.kind == "epochs")
        return job.but(window=_text(recording.times(first, min(stop, first + length)))), noise
    if recording.kind == "raw":  # enough windows of noise to calibrate the count
        length = min(length, max(FEWEST_SAMPLES, (stop - start) // 25))
    first = max(stop - length, (start + stop) // 2)
    if recording.kind == "raw" and first - start >= FEWEST_SAMPLES:
        job = job.but(
            window=_text(recording.times(first, stop)),
            noise_window=_text(recording.times(start, first)),
        )
        return (
            job,
            f"no baseline; any stretch without the signal can serve ({option('noise_window')})",
        )
    job = job.but(
        window=_text(recording.times(max(start, stop - length), stop)), noise_model="white"
    )
    return job, f"none before time 0; give {option('noise', 'FILE')}, or take it as white"
