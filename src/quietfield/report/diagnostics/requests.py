"""Warnings about a request: its query, and options that it cannot use."""

from quietfield.base.errors import listing, option
from quietfield.report.diagnostics.catalogue import wording

_WHY_UNUSED = {
    "montage": "no EEG is used, or the forward solution has its own electrodes",
    "spacing": "a forward solution, a lead field and the template's cortex have their own points",
    "subjects_dir": "no subject is named",
    "baseline": "dics measures power, which needs no baseline correction",
    "nifti": "single events have no map",
    "reject": "every single event is localized",
    "verbose": "the details of single events are in their folders",
}


@wording
def option_unused(name: str) -> str:
    key = "spacing_mm" if name == "spacing" else name
    why = _WHY_UNUSED.get(name, "this run cannot use it")
    return f"Leave out {option(key, python=name)}. It has no effect here: {why}."


@wording
def query_value_absent(field: str, values: list[str]) -> str:
    return (
        f"The query compares {field} with {listing(map(repr, values))}, which no event has. Check "
        "the spelling."
    )


@wording
def query_takes_missing(field: str, count: int) -> str:
    return (
        f"{count} of the chosen events have no value for {field}. As in pandas, a missing value "
        f"counts as unequal to every value. To leave them out, add: and {field}.notna()"
    )
