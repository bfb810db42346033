"""The result folder: writing it whole, and reading it back."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from quietfield.base import atomic, folders, storage
from quietfield.base.atomic import PathLike
from quietfield.base.errors import InputError, listing
from quietfield.base.storage import damaged, intact, read_json, require_known_format
from quietfield.core.diagnostic import Diagnostic
from quietfield.read.files import content_hash, quiet_mne
from quietfield.read.tables import write_table
from quietfield.results import export, migration, schema
from quietfield.results.checks import check_findings
from quietfield.results.findings import Findings
from quietfield.results.privacy import for_storage
from quietfield.results.rows import COLUMNS, source_rows

FORMAT = storage.FORMAT
SUMMARY, ARRAYS, TABLE, PAGE = "result.json", "arrays.npz", "sources.tsv", "report.html"
INDEX = "results.json"  # lists the result folders inside a folder of several
STAMP = "job.json"  # what a study made the result from
DEMO = "demo-epo.fif"  # an input too, so only another demo replaces it
WROTE = "wrote"  # the key in SUMMARY or INDEX under which the other files' sizes are listed


def require_room(folder: PathLike, overwrite: bool) -> None:
    """Check before the analysis starts that the folder can be written, so that it fails early."""
    with atomic.claimed(folder):
        ours = _written(Path(folder))
    if taken := [n for n in (SUMMARY, TABLE) if n not in ours and (Path(folder) / n).exists()]:
        raise atomic.foreign(folder, taken)
    for marker in (SUMMARY, TABLE):
        atomic.require_free(folder, marker, overwrite)


@contextmanager
def replacing(
    folder: PathLike, overwrite: bool, stamp: dict[str, Any] | None = None
) -> Iterator[Path]:
    """Yield a draft that replaces the earlier run's files in the folder, and no other files.

    A study's `stamp` is written into the folder, with the size of each file.
    """
    with atomic.claimed(folder):
        require_room(folder, overwrite)
        yield from _replacing(Path(folder), overwrite, stamp)


def _replacing(folder: Path, overwrite: bool, stamp: dict[str, Any] | None) -> Iterator[Path]:
    ours = _written(folder) | ({} if stamp is None else {STAMP: True})  # even a damaged one
    stale = [name for name, as_written in ours.items() if as_written and name != DEMO]
    with atomic.whole_folder(folder, TABLE, overwrite, stale) as draft:
        yield draft
        for path in [*draft.rglob(SUMMARY), *draft.glob(INDEX)]:
            own = [p for p in folders.listed(path.parent) if p.is_file() and p != path]
            write_json(path, read_json(path) | {WROTE: {p.name: p.stat().st_size for p in own}})
        if stamp is not None:
            sizes = {name: (draft / name).stat().st_size for name in atomic.files_in(draft)}
            write_json(draft / STAMP, stamp | {"outputs": sizes})
        atomic.require_ours(draft, folder, ours)


def _written(folder: Path) -> dict[str, bool]:
    """The files that the last run recorded, and whether each still has the size that it had.

    A study's stamp lists them too, so that a job with a damaged summary can be done again.
    """
    written = {}
    if "settings" in (stamp := _record(folder / STAMP, "outputs")):
        written = _unchanged(folder, atomic.files_in(folder), stamp["outputs"]) | {STAMP: True}
    for inner in ["", *(f"{name}/" for name in _results_in(folder))]:
        place = folder / inner
        for name, key in ((SUMMARY, "arrays_sha256"), (INDEX, "folders")):
            if WROTE in (record := _record(place / name, key)):
                there = [path.name for path in place.iterdir() if path.is_file()]
                own = _unchanged(place, there, record[WROTE]) | {name: True}
                written |= {inner + each: same for each, same in own.items()}
    return written


def _unchanged(folder: Path, there: Sequence[str], sizes: object) -> dict[str, bool]:
    """For each file that is `there` and has a recorded size, whether it has that size."""
    if not isinstance(sizes, dict):
        return {}
    return {name: (folder / name).stat().st_size == sizes[name] for name in there if name in sizes}


def _record(path: Path, key: str) -> dict[str, Any]:
    """The content of a JSON file if it has that key and a format, and otherwise an empty dict."""
    try:
        content = read_json(path)
    except InputError:
        return {}
    return content if key in content and "format" in content else {}


def write(results: Sequence[Findings], folder: Path) -> None:
    """Write one result into the folder itself, or several into a subfolder each."""
    results = [for_storage(result, folder) for result in results]
    write_table(folder / TABLE, COLUMNS, [row for result in results for row in source_rows(result)])
    if len(results) == 1:
        _write_result(results[0], folder)
    else:
        write_inside({result.method: result for result in results}, folder)


def write_inside(results: Mapping[str, Findings], folder: Path) -> None:
    write_json(folder / INDEX, {"format": FORMAT, "folders": list(results)})
    for name, result in results.items():
        (folder / name).mkdir()
        write([result], folder / name)


def write_json(path: Path, content: dict[str, Any]) -> None:
    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return plain(value.tolist())
        if isinstance(value, dict):
            return {key: plain(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return [plain(each) for each in value]
        return None if isinstance(value, float) and not np.isfinite(value) else value

    path.write_text(json.dumps(plain(content), indent=1) + "\n", encoding="utf-8")


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    """Write result.json for any kind of result, once the folder's array file is written.

    This adds the format and the array file's hash, and stores `summary["diagnostics"]` as JSON.
    """
    coded = [{"code": each.code, "values": each.values} for each in summary["diagnostics"]]
    added = {"diagnostics": coded, "arrays_sha256": content_hash(folder / ARRAYS)}
    write_json(folder / SUMMARY, {"format": FORMAT} | summary | added)


def _write_result(result: Findings, folder: Path) -> None:
    schema.RESULT.write(folder / ARRAYS, vars(result))
    sources = [
        {"position_mm": source.position * 1e3, "orientation": source.orientation}
        | {"covariance_mm2": None if source.covariance is None else source.covariance * 1e6}
        | {
            key: value
            for key, value in row.items()
            if key not in ("method", "x_mm", "y_mm", "z_mm") and "orientation" not in key
        }
        for source, row in zip(result.sources, source_rows(result), strict=True)
    ]
    summary = {"method": result.method, "p_value": result.p_value, "sources": sources}
    summary |= {key: getattr(result, name) for key, name in schema.SUMMARY.items()} | result.run
    write_summary(folder, summary | {"diagnostics": result.diagnostics})
    if result.track is not None and result.track.accepted.any():
        with quiet_mne():
            export.dipoles(result)[0].save(folder / "dipoles.dip")


def _results_in(folder: Path) -> list[str]:
    names = _record(folder / INDEX, "folders").get("folders")
    listed = set(map(str, names)) if isinstance(names, list) else set()
    return sorted(p.name for p in folder.iterdir() if p.name in listed) if listed else []


def read_summary(folder: PathLike) -> tuple[Path, dict[str, Any]]:
    """The folder and its summary, after checking that the summary belongs to the arrays."""
    folder = Path(folder)
    folder = folder.parent if folder.name == SUMMARY else folder
    if not (folder / SUMMARY).is_file():
        inside = [folder / name for name in _results_in(folder)]
        remedy = (
            f"It holds several results: {listing(inside)}." if inside else "Name a result folder."
        )
        raise InputError(f"{folder} holds no {SUMMARY}. {remedy}")
    summary = read_json(folder / SUMMARY)
    with intact(folder / SUMMARY):
        require_known_format(folder / SUMMARY, summary.pop("format"))
        if summary.pop("arrays_sha256") != content_hash(folder / ARRAYS):
            raise damaged(folder / ARRAYS, f"it is not the file that {SUMMARY} was written with")
    return folder, summary


def read_findings(folder: Path, summary: dict[str, Any]) -> Findings:
    with intact(folder):
        tree = migration.load(folder / ARRAYS, summary)
    with intact(folder / SUMMARY):
        own = {name: summary.pop(key) for key, name in schema.SUMMARY.items()}
        own |= {name: np.nan for name in ("gof", "chi2") if own[name] is None}  # JSON has no NaN
        own["diagnostics"] = [
            Diagnostic(each["code"], each["values"]) for each in summary.pop("diagnostics")
        ]
        derived = ("p_value", "sources", WROTE)
        run = {key: value for key, value in summary.items() if key not in derived}
    with intact(folder):
        findings = Findings(**own, **schema.RESULT.build(tree), run=run)
        check_findings(findings)
    return findings
