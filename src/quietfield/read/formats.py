"""Recordings in any format that MNE reads, told apart by their content."""

import logging
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import mne

from quietfield.base.atomic import PathLike
from quietfield.base.errors import InputError, QuietfieldWarning, listing, option
from quietfield.base.folders import listed
from quietfield.core.warning import issue
from quietfield.read import unsupported, vendors
from quietfield.read.edf import read_edf
from quietfield.read.eeglab import read_eeglab, read_erplab
from quietfield.read.extras import extras
from quietfield.read.fieldtrip import read_fieldtrip
from quietfield.read.files import beside, fif_kind, fif_named, named, reading
from quietfield.read.gdf import read_gdf
from quietfield.read.kit import read_kit
from quietfield.read.marks import warn_of_outside
from quietfield.read.types import Data, Found

_HEADERS = {".fdt": ".set", ".eeg": ".vhdr", ".vmrk": ".vhdr", ".head": ".data"}
_CURRY = (".cdt", ".dap", ".rs3", ".dpa", ".dpo", ".cef", ".ceo")
_APPLE_DOUBLE = b"\0\5\x16\7"
_LONGEST_NAME = 60  # of an average, as it is listed


def _as(ending: str, read: Callable[[Path, bool], Found]) -> Callable[[Path], Found]:
    """Wrap a reader that requires its own file ending, and tell it whether to load the data."""

    def reader(path: Path) -> Found:
        with named(path, path.stem + ending) as found:
            return read(*found)

    return reader


def _read_matlab(path: Path) -> Found:
    from pymatreader import read_mat

    content = read_mat(path, ignore_fields=["previous"])
    if "nbchan" in (eeglab := content.get("EEG", content)):
        return read_eeglab(path, eeglab)
    if "bindata" in (erplab := content.get("ERP", content)):
        return read_erplab(path, erplab)
    if (found := read_fieldtrip(path, content)) is None:
        raise unsupported.unknown_structure(path, content)
    return found


# How the files of each format start.
_SIGNATURES: dict[bytes, Callable[[Path], Found]] = {
    rb"0       ": partial(read_edf, ending=".edf"),
    rb"\xffBIOSEMI": partial(read_edf, ending=".bdf"),
    rb"GDF ": read_gdf,
    rb"Brain ?Vision [-\w ]*Header": vendors.read_brainvision,
    rb"MATLAB": _read_matlab,
    rb"Version 3\.0": vendors.read_neuroscan,
    rb"(RIFF....|RF64.{8})CNT ": _as(".cnt", lambda p, now: mne.io.read_raw_ant(p, preload=now)),
    rb"Npts=": _as(".avr", lambda path, _: [mne.read_evoked_besa(path)]),
    rb"TimePoints=": _as(".mul", lambda path, _: [mne.read_evoked_besa(path)]),
    # MNE reads a piece of this format wrongly if it starts within a block.
    rb"(<\?xml.*)?<nedf": lambda path: mne.io.read_raw_nedf(path, preload=True),
    rb"\0\0\0[\2\4\6]": _as(".raw", lambda path, now: mne.io.read_raw_egi(path, preload=now)),
    rb"\0\0\0\0\x10\0\0\0": read_kit,  # a directory at 0, with entries of 16 bytes
}


def read_recording(path: PathLike) -> Found:
    """A Raw, an Epochs or a list of Evoked. Data stay on disk where they can."""
    path = Path(path)
    with reading(path, "a recording"):
        path = _main_file(path)
        with _filtered_warnings(path):
            found = _read_folder(path) if path.is_dir() else _read_file(path)
        if isinstance(found, mne.io.BaseRaw):
            found.get_data(start=found.n_times - 1)  # a file that is cut short fails here
    return found


@contextmanager
def _filtered_warnings(path: Path) -> Iterator[None]:
    """Hide the warnings of MNE's readers, except that they dropped annotations."""

    def silent(_: logging.LogRecord) -> bool:
        return False

    logging.getLogger("mne").addFilter(silent)
    try:
        with warnings.catch_warnings(record=True) as said, mne.use_log_level("WARNING"):
            warnings.simplefilter("always")
            yield
    finally:
        logging.getLogger("mne").removeFilter(silent)
    for each in said:
        if issubclass(each.category, QuietfieldWarning):
            issue(each.message)
        elif dropped := re.match(r"Omitted (\d+) annotation", str(each.message)):
            warn_of_outside(int(dropped[1]), path)


def choose_condition(found: Found, condition: str | None, path: PathLike) -> Data:
    """One average of a list: by its name, its number from 0, its tags or a part of its name."""
    if not isinstance(found, list):
        return found
    if condition is None and len(found) == 1:
        return found[0]
    names = [str(evoked.comment) for evoked in found]
    matches = [] if condition is None else matching(names, condition)
    has_bins = extras(found[0].info).bin is not None
    if has_bins and condition is not None and condition not in names:
        matches = _bins(found, condition, path) or matches
    if len(matches) == 1:
        return found[matches[0]]
    problem = "several averages" if condition is None else f"no condition {condition!r}"
    problem = f"several averages that answer to {condition!r}" if matches else problem
    number = "its bin, such as B1" if has_bins else "its number from 0"
    raise InputError(
        f"{path} has {problem}. Give {option('condition')} one of these, or {number}: "
        f"{listing(map(shortened, names), 30)}."
    )


def _bins(averages: list[mne.Evoked], condition: str, path: PathLike) -> list[int]:
    """The average that `B2` or `bin 2` names. A bare number could count from 0 or from 1."""
    if re.fullmatch(r"[1-9]\d{0,5}", condition):
        raise InputError(
            f"{path} holds ERPLAB's bins, which count from 1, while other averages count from 0. "
            f"For bin {condition}, give {option('condition', f'B{condition}')}."
        )
    asked = re.fullmatch(r"b(?:in)? ?(\d{1,6})", condition, re.I)
    number = asked and int(asked[1])
    return [index for index, each in enumerate(averages) if extras(each.info).bin == number]


def shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


def matching(names: list[str], condition: str) -> list[int]:
    """MNE names a pooled average `0.5 × left/soft + 0.5 × left/loud`: all its terms are `left`."""
    plain = condition.casefold()

    def tagged(name: str) -> bool:
        terms = (term.split("× ")[-1].strip("()") for term in re.split(r" [-+] ", name.casefold()))
        return all(set(plain.split("/")) <= set(term.split("/")) for term in terms)

    words = re.compile(rf"(?<![\w.-]){re.escape(plain)}(?![\w.-])")
    for matches in (
        [name == condition for name in names],
        [name.casefold() == plain for name in names],
        [str(index) == condition for index in range(len(names))],
        [tagged(name) for name in names],
        [bool(words.search(name.casefold())) for name in names],
    ):
        if any(matches):
            return [index for index, match in enumerate(matches) if match]
    return []


def _main_file(path: Path) -> Path:
    ending = path.suffix.lower()
    if ending in (".meg4", ".res4"):
        return path.parent
    return (beside(path, path.stem + _HEADERS[ending]) if ending in _HEADERS else None) or path


def _read_folder(path: Path) -> Found:
    if headers := listed(path, "*.res4"):
        return vendors.read_ctf(next((h for h in headers if h.stem == path.stem), headers[0]))
    if (path / "config").is_file() and (runs := sorted(path.glob("[ce],*"))):
        return vendors.read_4d(runs[0])
    if (path / "info.xml").is_file():
        return vendors.read_mff(path)
    return _read_by_ending(path, False)


def _read_by_ending(path: Path, preload: bool) -> Found:
    try:
        return mne.io.read_raw(path, preload=preload)
    except ValueError as error:
        if str(error).startswith("Unsupported file type"):
            raise unsupported.unknown_format(Path(path.name)) from None
        raise


def _read_file(path: Path) -> Found:
    if kind := fif_kind(path):
        return _read_fif(path, kind)
    with path.open("rb") as file:
        start = file.read(1024).removeprefix(b"\xef\xbb\xbf")
    if not start:
        raise InputError(f"{path} is empty. Copy it again.")
    if start.startswith(_APPLE_DOUBLE):
        raise InputError(
            f"{path} holds only what macOS notes about "
            f"{path.name.removeprefix('._')}. Give that file."
        )
    ending = path.suffix.lower()
    if path.with_name("config").is_file() and ("," in path.name or ending in ("", ".pdf")):
        return vendors.read_4d(path)
    if ending in _CURRY or (ending == ".dat" and beside(path, f"{path.stem}.dap")):
        return vendors.read_curry(path)
    if ending == ".data":
        return _as(ending, lambda name, now: mne.io.read_raw_nicolet(name, "eeg", preload=now))(
            path
        )
    for signature, reader in _SIGNATURES.items() if ending != ".ahdr" else ():
        if re.match(signature, start, re.S):
            return reader(path)
    unsupported.refuse_by_ending(path)
    return _as(ending, _read_by_ending)(path)


def _read_fif(path: Path, kind: str) -> Found:
    if kind not in ("raw", "epochs", "evoked"):
        holds = "no recording" if kind == "other" else f"a {kind} file's content, not a recording"
        raise InputError(f"{path} holds {holds}. Give raw, epoched or averaged data.")
    with fif_named(path) as (name, moved):
        if kind == "epochs":
            return mne.read_epochs(name, proj=False, preload=moved)
        if kind == "raw":
            return mne.io.read_raw_fif(name, allow_maxshield="yes", preload=moved)
        found = mne.read_evokeds(name, proj=False, allow_maxshield="yes")
    if averages := [evoked for evoked in found if evoked.kind == "average"]:
        return averages
    raise InputError(f"{path} holds a standard error, not an average. Give the average itself.")
