"""Warnings about what a file holds."""

from quietfield.base.errors import listing, option
from quietfield.report.diagnostics.catalogue import wording


@wording
def channels_other_rate(channels: list[str]) -> str:
    return f"Left out, as sampled at another rate than the rest of the EEG: {listing(channels)}."


@wording
def edf_pauses_misread(file: str) -> str:
    return (
        f"{file} has pauses (EDF+D), and MNE places the annotations after them too late. Check "
        "them, or give the file to the command, which reads them rightly."
    )


@wording
def edf_paused(file: str, time_s: float) -> str:
    return (
        f"{file} was paused, first after {time_s:.6g} s. Times count only what was recorded, and "
        "nothing is filtered or cut into epochs across a pause."
    )


@wording
def edf_notes_left_out(file: str, count: int) -> str:
    return f"{file}: {count} notes lie in a pause or after the end, and are left out."


@wording
def rows_without_time(file: str, count: int, column: str, line: int) -> str:
    return f"{file}: {count} rows with no {column} are left out, from line {line}."


@wording
def latency_read_as_samples(file: str) -> str:
    return (
        f"{file}: 'latency' is too large for seconds, and is read as EEGLAB's samples from 1. If "
        "it is in ms, title the column 'latency_ms'."
    )


@wording
def thousands_separator(file: str, example: str, column: str) -> str:
    return (
        f"{file}: {example} in column {column} is read as having a thousands separator. If that is "
        "a decimal mark, write another number of decimals than three."
    )


@wording
def table_unlike_epochs(file: str) -> str:
    return (
        f"The rows of {file} do not lie at the epochs' time 0, so it is not used. The epochs keep "
        "their own names."
    )


@wording
def rows_without_event(count: int) -> str:
    return (
        f"{count} rows of the table name no event, and are left out. Choose events with "
        f"{option('event')}."
    )


@wording
def events_spelt_alike(count: int, label: str, names: list[str]) -> str:
    return (
        f"{count} events are spelt almost as {label!r}, and are not taken: {listing(names)}. Name "
        "them too if they are the same."
    )


@wording
def event_name_is_code(label: str, prefix: str) -> str:
    return (
        f"{label} is the name of some events and the code of others. The name is taken; for the "
        f"code, write {prefix}:{label}."
    )


@wording
def marks_outside(file: str, count: int) -> str:
    return (
        f"{count} marks of {file} lie outside the data, and are left out. Check that the file is "
        "not truncated, and that the marks are its own."
    )


@wording
def several_trial_sets(file: str, first: str) -> str:
    return f"{file} holds several sets of trials. Only the first is read: {first}."


@wording
def laplacian_in_history(file: str) -> str:
    return (
        f"The history of {file} names a Laplacian (CSD). If it was applied, the data are no "
        "potentials and the sources will be wrong: give the data from before it."
    )


@wording
def trials_other_times(samples: int) -> str:
    return f"The trials differ in their times. Only the {samples} samples that all have are read."


@wording
def table_not_utf8(file: str) -> str:
    return (
        f"{file} is not in UTF-8, and is read as Windows-1252. If its names come out wrong, save "
        "it as UTF-8."
    )


@wording
def bids_types_not_in_command(channels: list[str]) -> str:
    return (
        f"Only channels.tsv says that {listing(channels)} are EEG. They were used, but the stored "
        "command goes by the recording's own types."
    )


@wording
def bids_spans_not_in_command(count: int) -> str:
    return (
        f"The bad spans and cuts of events.tsv ({count}) were honoured, but the stored command "
        "goes by the recording's own marks."
    )


@wording
def bids_bad_channels_unknown(file: str, channels: list[str]) -> str:
    return f"{file} marks channels bad that the recording lacks: {listing(channels)}."


@wording
def marker_file_missing(file: str) -> str:
    return (
        f"The marker file {file}, which the header names, is missing, and with it the events, cuts "
        "and bad spans. Put it beside the header."
    )


@wording
def kit_lines_both_ways(channels: list[str]) -> str:
    return (
        f"Some trigger lines rest high, but {listing(channels)} low, so events on those are the "
        f"ends of their pulses. Give the times in a table ({option('events')})."
    )


@wording
def bids_references_not_in_command(count: int) -> str:
    return (
        f"channels.tsv gives {count} channels a reference of their own, which was used. The stored "
        "command does not know of that."
    )


@wording
def epochs_marked_rejected(file: str, count: int, total: int) -> str:
    return f"Left out {count} of {total} epochs, which {file} has marked for rejection."


@wording
def longer_than_header(file: str, excess: float, is_read: bool) -> str:
    taken = "All of it is read" if is_read else "The rest is not read"
    return (
        f"{file} is {100 * excess:.3g} % longer than its header says. {taken}. Check that the "
        "header belongs to these data, and that the recording was closed properly."
    )


@wording
def stated_filter_absent(kind: str, edge_hz: float) -> str:
    return (
        f"The header states a {kind} at {edge_hz:.4g} Hz, but much of the signal beyond that is "
        "still in the data. They are used as they are, and not treated as filtered there."
    )
