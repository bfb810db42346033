"""An analysis of rhythms from a file, as `quietfield rhythms` asks for it."""

import shlex
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import mne

from quietfield.api import choice
from quietfield.api.job import Job, opened
from quietfield.api.rhythm_result import USUAL_KINDS, Rhythms, conditions_of
from quietfield.api.rhythms import Analysis
from quietfield.base.compute import computing
from quietfield.base.errors import InputError, option, require_choice
from quietfield.base.records import as_dict
from quietfield.core.warning import collect_diagnostics
from quietfield.methods.fourier import Band
from quietfield.oscillations.bands import BANDS, as_band, in_hz
from quietfield.oscillations.connectivity import KINDS
from quietfield.prepare import epoching
from quietfield.prepare.options import Options
from quietfield.prepare.recordings.recording import Recording, seconds, wrap
from quietfield.read import events as marks
from quietfield.read.files import content_hash
from quietfield.read.marks import annotated
from quietfield.read.types import Found
from quietfield.results.run import Provenance

ANY_WINDOW = ("0", "0")  # a placeholder, because a Job needs a window and rhythms do not


@dataclass(frozen=True)
class RhythmJob:
    """A file and its flags by key, as typed. `band` and `kinds` choose the connectivity."""

    file: str
    typed: dict[str, Any]
    band: Band | None = None
    kinds: tuple[str, ...] = USUAL_KINDS

    def __post_init__(self) -> None:
        if self.band is not None:
            as_band(self.band, option("band"))
        for kind in self.kinds:
            require_choice("kind of connectivity", kind, KINDS)

    def command(self) -> str:
        words = ["quietfield", "rhythms", self.file]
        typed = list(self._job.arguments())
        words += typed if self.typed.get("window") else typed[1 + len(ANY_WINDOW) :]
        words += ["--source-space", "volume"] * (self.typed.get("source_space") == "volume")
        words += ["--band", *(f"{hertz:g}" for hertz in self.band)] if self.band else []
        if self.kinds != USUAL_KINDS:
            words += [word for kind in self.kinds or ["none"] for word in ("--connectivity", kind)]
        return shlex.join([*words, "--out", "DIR"])

    @property
    def _job(self) -> Job:
        return Job(self.file, self.typed | {"window": self.typed.get("window") or ANY_WINDOW})

    def run(self) -> Rhythms:
        job = self._job
        bands = {}
        if self.band is not None:
            name = next((n for n, own in BANDS.items() if own == self.band), in_hz(self.band))
            bands[name] = self.band
        with collect_diagnostics(), computing():
            found, request, options = opened(job, None, None)
            options = replace(
                options,
                window=options.window if self.typed.get("window") else (None, None),
                source_space=self.typed.get("source_space") or "cortex",
            )
            recording, conditions = chosen(found, request, options)
            result = Analysis.of(recording, options, bands, usual=True).rhythms(conditions)
        files = {name: content_hash(path) for name, path in job.inputs().items()}
        provenance = as_dict(Provenance(command=self.command(), files=files))
        return replace(result, run=result.run | provenance)


def chosen(found: Found, request: choice.Request, options: Options) -> tuple[Recording, list[str]]:
    """The recording or its trials, and the event's name for each trial."""
    if isinstance(found, mne.BaseEpochs):
        recording, _, (trials,) = choice.chosen(found, request, options)
        named = [str(cells["event"]) for cells in trials.cells if "event" in cells]
        return recording, named or conditions_of(found)
    if not isinstance(found, mne.io.BaseRaw):
        return wrap(found[0] if isinstance(found, list) else found), []
    if not request.wanted:
        table = request.steps.events
        every = marks.find_marks(found, table) if table else annotated(found)
        return wrap(found, None, every), []
    if options.window == (None, None):
        raise InputError(
            f"Give {option('window')} with the times around each event, such as -1s 3s. Its part "
            "before 0 is the baseline."
        )
    recording, events, _ = choice.single_events(found, request)
    span, onsets = seconds(options.window, "window", 0, 0), epoching.onsets_of(events)
    if span[0] >= span[1]:
        raise InputError(f"The window ({span[0]:g} to {span[1]:g} s) is reversed or empty.")
    kept = epoching.with_room(recording, onsets, *span)
    return recording.around(onsets[kept], *span), [event.name for event in compress(events, kept)]
