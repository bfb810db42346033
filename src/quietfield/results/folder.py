"""The result folder: writing it whole, and reading it back."""

import json
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from quietfield.base.atomic import PathLike, require_free, whole_folder
from quietfield.base.errors import InputError, listing, log
from quietfield.base.storage import damaged, read_arrays, require_known_format, write_arrays
from quietfield.io.anatomy import Frames
from quietfield.io.files import content_hash, quiet_mne
from quietfield.io.tables import write_table
from quietfield.methods.estimate import Posterior, Source, SourceMap, Track
from quietfield.results.result import Result, Sensors
from quietfield.results.rows import COLUMNS, source_rows

FORMAT = 1
SUMMARY, ARRAYS, TABLE, PAGE = "result.json", "arrays.npz", "sources.tsv", "report.html"
INDEX = "results.json"  # lists the result folders inside a folder of several
STAMP = "job.json"  # what a study made the result from
_OURS = (STAMP, SUMMARY, ARRAYS, PAGE, INDEX, "dipoles.dip", "map.nii.gz", "events.png")
_IN_SUMMARY = ("method", "gof", "chi2", "warnings", "details")
_CLASSES = (Source, SourceMap, Posterior, Track, Sensors, Frames)


def require_room(folder: PathLike, overwrite: bool) -> None:
    """Refuse before the work what would be refused after it."""
    for marker in (SUMMARY, TABLE):
        require_free(folder, marker, overwrite)


def replacing(folder: PathLike, overwrite: bool) -> Any:
    """A draft of the folder. All that an earlier run wrote there goes when it is done."""
    require_room(folder, overwrite)
    return whole_folder(folder, TABLE, overwrite, (*_OURS, *_results_in(Path(folder))))


def save(
    results: Sequence[Result], folder: PathLike, overwrite: bool, report: bool, mri: PathLike | None
) -> None:
    with replacing(folder, overwrite) as draft:
        write(results, draft, report, mri)


def write(results: Sequence[Result], folder: Path, report: bool, mri: PathLike | None) -> None:
    """One result fills the folder. Several get a folder each, and a page that compares them."""
    write_table(folder / TABLE, COLUMNS, [row for result in results for row in source_rows(result)])
    if len(results) == 1:
        _write_result(results[0], folder)
    else:
        write_json(folder / INDEX, {"format": FORMAT, "folders": [r.method for r in results]})
        for result in results:
            (folder / result.method).mkdir()
            write([result], folder / result.method, report, mri)
    if report:
        from quietfield.report.page import render

        log.info("Drawing the report")
        (folder / PAGE).write_text(render(results, mri or results[0]._mri), encoding="utf-8")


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


def _write_result(result: Result, folder: Path) -> None:
    stored = {
        f.name: getattr(result, f.name)
        for f in fields(result)
        if f.name not in (*_IN_SUMMARY, "run")
    }
    write_arrays(
        folder / ARRAYS,
        {"format": FORMAT} | {k: v for k, v in stored.items() if k not in ("_mri", "_filters")},
    )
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
    summary = {"format": FORMAT, "method": result.method, "sources": sources}
    summary |= {name: getattr(result, name) for name in _IN_SUMMARY} | result.run
    write_json(folder / SUMMARY, summary | {"arrays_sha256": content_hash(folder / ARRAYS)})
    if result.track is not None and result.track.accepted.any():
        with quiet_mne():
            result.to_dipoles()[0].save(folder / "dipoles.dip")


def _results_in(folder: Path) -> list[str]:
    try:
        names = json.loads((folder / INDEX).read_text(encoding="utf-8"))["folders"]
        return [
            name
            for name in names
            if Path(name).name == name and (folder / name / SUMMARY).is_file()
        ]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def read_result(folder: PathLike) -> Result:
    """Open what `Result.save` or the command wrote."""
    folder = Path(folder)
    folder = folder.parent if folder.name == SUMMARY else folder
    if not (folder / SUMMARY).is_file():
        inside = [folder / name for name in _results_in(folder)]
        remedy = (
            f"It holds several results: {listing(inside)}." if inside else "Name a result folder."
        )
        raise InputError(f"{folder} holds no {SUMMARY}. {remedy}")
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8-sig"))
        require_known_format(folder / SUMMARY, summary.pop("format"), FORMAT)
        if summary.pop("arrays_sha256") != content_hash(folder / ARRAYS):
            raise damaged(folder / ARRAYS, f"it is not the file that {SUMMARY} was written with")
        stored = read_arrays(folder / ARRAYS, _CLASSES, FORMAT)
        del stored["format"], summary["sources"]
        own = {name: summary.pop(name) for name in _IN_SUMMARY}
        return Result(**own, **stored, run=summary)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise damaged(folder / SUMMARY, f"{type(error).__name__}: {error}") from error
