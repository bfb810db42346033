"""Warnings about what a file holds."""

from quietfield.base.errors import listing, option
from quietfield.report.diagnostics.catalogue import wording


@wording
def channels_other_rate(channels: list[str]) -> str:
    return (
        "Left out these channels, which are sampled at another rate than the rest of the EEG: "
        f"{listing(channels)}."
    )


@wording
def edf_pauses_misread(file: str) -> str:
    return (
        f"{file} has pauses (EDF+D), and MNE places the annotations that follow a pause too late. "
        "Check their times, or give the file to the quietfield command, which reads them correctly."
    )


@wording
def edf_paused(file: str, time_s: float) -> str:
    return (
        f"{file} was paused, first after {time_s:.6g} s. Times are counted without the pauses, and "
        "nothing is filtered or cut into epochs across a pause."
    )


@wording
def edf_notes_left_out(file: str, count: int) -> str:
    return (
        f"{file}: {count} notes (annotations) lie in a pause or after the end of the data, and are "
        "left out."
    )


@wording
def rows_without_time(file: str, count: int, column: str, line: int) -> str:
    return f"{file}: {count} rows with no {column} are left out, starting from line {line}."


@wording
def latency_read_as_samples(file: str) -> str:
    return (
        f"{file}: the values of 'latency' are too large for seconds, so they are read as EEGLAB's "
        "samples, counted from 1. If they are in ms, title the column 'latency_ms'."
    )


@wording
def thousands_separator(file: str, example: str, column: str) -> str:
    return (
        f"{file}: {example} in column {column} is read as having a thousands separator. If that is "
        "a decimal mark, write the values with more or fewer than three decimals."
    )


@wording
def table_unlike_epochs(file: str) -> str:
    return (
        f"The times in the rows of {file} do not match the epochs' time 0, so the table is not "
        "used. The epochs keep their own event names."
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
        f"{count} events have a name that is spelt almost like {label!r}, and are not used: "
        f"{listing(names)}. If they are the same kind of event, name them too."
    )


@wording
def event_name_is_code(label: str, prefix: str) -> str:
    return (
        f"{label} is the name of some events and the code of others. It is read as the name. To "
        f"choose by the code, write {prefix}:{label}."
    )


@wording
def marks_outside(file: str, count: int) -> str:
    return (
        f"{count} marks of {file} lie outside the data, and are left out. Check that the file is "
        "not truncated, and that the marks belong to this recording."
    )


@wording
def several_trial_sets(file: str, first: str) -> str:
    return f"{file} holds several sets of trials. Only the first is read: {first}."


@wording
def laplacian_in_history(file: str) -> str:
    return (
        f"The history of {file} names a Laplacian (CSD). If it was applied, the data are no longer "
        "potentials and the sources will be wrong. Give the data from before that step."
    )


@wording
def trials_other_times(samples: int) -> str:
    return (
        f"The trials cover different times. Only the {samples} samples that all of them share are "
        "read."
    )


@wording
def table_not_utf8(file: str) -> str:
    return (
        f"{file} is not in UTF-8, and is read as Windows-1252. If its names come out wrong, save "
        "it as UTF-8."
    )


@wording
def bids_types_not_in_command(channels: list[str]) -> str:
    return (
        f"Only channels.tsv says that {listing(channels)} are EEG channels. They were used here, "
        "but the stored command for repeating this analysis takes the channel types from the "
        "recording itself."
    )


@wording
def bids_spans_not_in_command(count: int) -> str:
    return (
        f"The bad spans and cuts (discontinuities) in events.tsv ({count}) were honoured here, but "
        "the stored command for repeating this analysis uses only the marks in the recording "
        "itself."
    )


@wording
def bids_bad_channels_unknown(file: str, channels: list[str]) -> str:
    return f"{file} marks these channels as bad, but the recording lacks them: {listing(channels)}."


@wording
def marker_file_missing(file: str) -> str:
    return (
        f"The marker file {file}, which the header names, is missing, so the events, cuts and bad "
        "spans are unknown. Put it in the same folder as the header."
    )


@wording
def kit_lines_both_ways(channels: list[str]) -> str:
    return (
        f"Some trigger lines are high at rest, but {listing(channels)} are low at rest, so the "
        "events on those lines mark the ends of their pulses. Give the event times in a table "
        f"({option('events')})."
    )


@wording
def bids_references_not_in_command(count: int) -> str:
    return (
        f"channels.tsv gives {count} channels a reference of their own, which was used. The stored "
        "command for repeating this analysis does not use those references."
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
        f"The header states a {kind} at {edge_hz:.4g} Hz, but the data still contain much signal "
        "beyond that frequency. They are used as they are, and not treated as filtered at that "
        "frequency."
    )
