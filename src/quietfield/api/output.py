"""Result folders with their pages."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from quietfield.base.atomic import PathLike
from quietfield.base.errors import log
from quietfield.results import folder, navigation
from quietfield.results.findings import Findings
from quietfield.results.privacy import redacted


def write(
    results: Sequence[Findings],
    place: Path,
    report: bool,
    mri: PathLike | None,
    export: Sequence[str] = (),
) -> None:
    """Write the results. Several get a page each, and one page that compares them."""
    if mri:
        results = [replace(result, _mri=str(Path(mri).resolve())) for result in results]
    results = [redacted(result, place) for result in results]
    folder.write(results, place)
    for result in results:
        navigation.write(result, export, place / result.method if len(results) > 1 else place, mri)
    if report:
        from quietfield.report.page import render

        log.info("Drawing the report")
        inner = {place / result.method: [result] for result in results if len(results) > 1}
        for where, shown in (inner | {place: list(results)}).items():
            (where / folder.PAGE).write_text(render(shown, mri), encoding="utf-8")
