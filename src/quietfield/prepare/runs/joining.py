"""Each run is prepared by itself, and then all are joined on their common channels."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError, log, option
from quietfield.core.warning import collect_diagnostics, silenced, warn_about
from quietfield.methods.problem import Method
from quietfield.prepare.options import Centered, Options
from quietfield.prepare.recordings.recording import Recording
from quietfield.prepare.recordings.signal import Signal
from quietfield.prepare.recordings.trials import Selection
from quietfield.prepare.runs import checks
from quietfield.prepare.runs.heads import joined_head
from quietfield.prepare.runs.mapping import CommonChannels
from quietfield.prepare.runs.signals import joined_signal, on_shared_times
from quietfield.prepare.setup import Setup, prepare
from quietfield.prepare.thinning import thinned

Output = TypeVar("Output")
FOR_EACH_RUN = ("noise", "head", "minus")  # the options that may be lists


def options_by_run(options: Options, count: int) -> list[Options]:
    """Each run's options. A list has an entry for each run, and any other value applies to all."""
    found = [options] * count
    for key in FOR_EACH_RUN:
        value = getattr(options, key)
        is_list = isinstance(value, list | tuple) and not _is_times(value)
        if key == "minus" and value is not None and not is_list:
            value, is_list = [value], True
        if not is_list:
            continue
        if len(value) != count:
            raise InputError(
                f"There are {count} runs, so {option(key)} needs a list of {count}, with one entry "
                f"for each run. It has {len(value)}."
            )
        if key == "noise":  # of an average in a list, only the baseline is noise
            value = [[each] if isinstance(each, mne.Evoked) else each for each in value]
        found = [replace(own, **{key: each}) for own, each in zip(found, value, strict=True)]
    return found


def _is_times(value: Sequence[Any]) -> bool:
    return (
        len(value) == 2
        and all(each is None or np.isscalar(each) for each in value)
        and (not any(isinstance(each, str) for each in value))
    )


def for_each_run(count: int, function: Callable[[int], Output]) -> list[Output]:
    """Call `function` with each run's index. Messages name their run, unless all runs have them."""
    if count == 1:
        return [function(0)]
    outputs, said = [], []
    for index in range(count):
        with silenced(), collect_diagnostics() as diagnostics:
            try:
                outputs.append(function(index))
            except InputError as error:
                raise InputError(f"Run {index + 1}: {error}") from error
        said.append(diagnostics)
    for number, diagnostics in enumerate(said, 1):
        for text, diagnostic in diagnostics.items():
            if not all(text in others for others in said):
                warn_about(f"Run {number}: ", diagnostic, text)
            elif number == 1:
                warn_about("", diagnostic, text)
    return outputs


def prepare_runs(
    recordings: Sequence[Recording], options: Sequence[Options], methods: Sequence[Method]
) -> tuple[Setup, Signal, Array | None]:
    """Like `prepare`, for several runs. Also returns the original times, if they were decimated."""
    on_average = any(method.on_average for method in methods)
    checks.check_recordings(recordings, on_average)
    inputs = for_each_run(len(recordings), lambda i: thinned(recordings[i], methods, options[i]))
    if len({(recording.step, times is None or len(times)) for recording, _, times in inputs}) > 1:
        inputs = [(*pair, None) for pair in zip(recordings, options, strict=True)]
    setups: list[Setup] = []

    def prepared(index: int) -> Signal:
        log.info("Preparing run %d of %d", index + 1, len(inputs))
        recording, own, _ = inputs[index]
        center = setups[0].head.description.center_mm if setups else None
        if center and setups[0].head.description.kind == "sphere" and _fits_sphere(own.head):
            own = replace(own, head=Centered(tuple(np.divide(center, 1e3))))
        setup, signal = prepare(recording, own, methods)
        setups.append(replace(setup, options=replace(own, head=options[index].head)))
        return signal

    signals = for_each_run(len(inputs), prepared)
    checks.check_setups(setups, options)
    if recordings[0].kind == "raw":
        signals = list(_aligned_outlines(signals))
    signals = on_shared_times(signals, setups[0].recording.sfreq)
    common = CommonChannels.of(setups, signals)
    noise, head = common.noise(), joined_head(common.runs)
    checks.check_signals(common.runs, signals, noise)
    first, subtracted = setups[0], [setup.minus for setup in setups if setup.minus]
    labels = dict.fromkeys(setup.noise_label for setup in setups)
    setup = replace(
        first,
        names=common.names,
        types=common.types,
        places=common.places,
        head=head,
        grid=head.model.grid(first.options.spacing),
        noise=noise,
        noise_label=f"{' or '.join(labels)}, in each run",
        selection=_total([setup.selection for setup in setups]),
        minus=_total(subtracted) if subtracted else None,
        runs=common.runs,
    )
    return setup, joined_signal(common.runs, signals, first.options.seed), inputs[0][2]


def _fits_sphere(head: object) -> bool:
    """Whether a sphere is fitted. Later runs then reuse the first one's: a person has one head."""
    return head is None or (isinstance(head, str) and head == "sphere")


def _aligned_outlines(signals: Sequence[Signal]) -> Iterator[Signal]:
    """Put the few samples that are kept of continuous runs, for plotting, on common times."""
    count = min(len(signal.times) for signal in signals)
    times = max((signal.times for signal in signals), key=np.ptp)[-count:]
    times = np.concatenate([[min(signal.times[0] for signal in signals)], times[1:]])
    for signal in signals:
        samples = signal.average[:, :count]
        yield replace(signal, average=samples, context=samples, times=times, context_times=times)


def _total(selections: Sequence[Selection]) -> Selection:
    """Trials are numbered through all runs. If a run is an average, so is the whole."""
    if any(each.used == 1 and not each.left_out for each in selections):
        return Selection(1)
    left_out, start = [], 0
    for each in selections:
        left_out += [start + number for number in each.left_out]
        start += each.used + len(each.left_out)
    return Selection(sum(each.used for each in selections), tuple(left_out))
