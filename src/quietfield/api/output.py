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
    figure: bool,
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
    inner = {result.method: result for result in results if len(results) > 1}
    if report:
        from quietfield.report import html
        from quietfield.report.page import render

        log.info("Drawing the report")
        (place / folder.PAGE).write_text(render(results, mri), encoding="utf-8")
        for name, result in inner.items():
            with html.listed_in(html.Parent("All methods", f"../{folder.PAGE}", name)):
                (place / name / folder.PAGE).write_text(render([result], mri), encoding="utf-8")
    if figure:
        from quietfield.report import summary

        for name, result in (inner or {"": results[0]}).items():
            summary.write(summary.of_result(result, mri), place / name)
        if inner:
            summary.write(summary.of_comparison(results, mri), place)
