"""The page of an ICA's components."""

from collections.abc import Sequence
from dataclasses import replace

from quietfield.report import coregistration, fields, html, paper, tables, words
from quietfield.report.plate import Plate
from quietfield.report.slices import Scene, with_stated_regions
from quietfield.results.components import NOT_BRAIN, details_of
from quietfield.results.findings import Findings
from quietfield.results.rows import source_rows

MOST_CARDS = 80  # components that get a figure
DIPOLAR = 0.15  # the largest residual variance of a component that counts as the brain's
BRAIN = "brain"


def kind_of(result: Findings) -> str:
    details = details_of(result)
    if details.flag:
        return NOT_BRAIN[details.flag]
    return BRAIN if details.residual_variance <= DIPOLAR else "poor fit"


def finding(results: Sequence[Findings]) -> str:
    def listed(kind: str) -> str:
        own = [str(details_of(each).component) for each in results if kind_of(each) == kind]
        return (
            f"{len(own)} ({'number' + 's' * (len(own) > 1)} {words.joined(own)})" if own else "none"
        )

    return (
        f"Of {len(results)} components, {listed(BRAIN)} can be fitted by a dipole or a mirror pair "
        f"in the brain with at most {DIPOLAR:.0%} residual variance, and "
        f"{listed(NOT_BRAIN['eye'])} came from the eyes."
    )


def numbering(results: Sequence[Findings]) -> str:
    if details_of(results[0]).component:
        return "Components are numbered from 1, as in EEGLAB. In MNE, subtract 1."
    return "Components are numbered from 0, as in MNE."


def component_table(results: Sequence[Findings]) -> tables.Table:
    """A row for each dipole, so a mirror pair has two."""
    rows = [
        row | vars(details_of(result)) | {"kind": kind_of(result)}
        for result in results
        for row in source_rows(result)
    ]
    return {
        "component": tables.column(rows, "component"),
        "kind": tables.column(rows, "kind"),
        "residual variance": tables.column(rows, "residual_variance", ".1%"),
        "place": ["–" if row["flag"] else row["place"] for row in rows],
        "MNI152 x, y, z (mm)": tables.points(rows, "mni152"),
        "95 % radius (mm)": tables.radii(rows),
    }


def plates(results: Sequence[Findings]) -> list[Plate]:
    """For each component: its map, the field of its fit, and slices through its first dipole."""
    scene = replace(Scene.of(results, None), overlay=None)
    pairs, made = fields.map_pairs(results, [0] * len(results), " per unit of activation"), []
    for result, (maps, scales) in zip(results, pairs, strict=True):
        own, details = replace(scene, sets=[with_stated_regions(result)]), details_of(result)
        places = [words.place(result, index) for index in range(len(result.sources))]
        what = kind_of(result) if details.flag else ", and ".join(places)
        title = (
            f"Component {details.component}: {what}; residual variance "
            f"{details.residual_variance:.1%}; {scene.backdrop.name} (mm)"
        )
        slices = [replace(each, title=" ") for each in own.slices(own.points[0])]
        made.append(Plate(title, [*maps, *slices], scales))
    return made


def render(results: Sequence[Findings], warnings: Sequence[str]) -> str:
    scene, anatomy = Scene.of(results, None), paper.anatomy(results[0])
    cards = [
        {"number": details_of(result).component, "kind": kind_of(result), "plate": plate}
        for result, plate in zip(results, plates(results[:MOST_CARDS]), strict=False)
    ]
    return html.fill(
        "components.html",
        count=len(results),
        finding=finding(results),
        numbering=numbering(results),
        warnings=warnings,
        table=component_table(results),
        limit=f"{DIPOLAR:.0%}",
        cards=cards,
        brain_note=scene.note,
        coregistration=coregistration.check(results[0]),
        head=words.head_model(results[0]),
        anatomy=anatomy,
        references=paper.references(anatomy, scene.backdrop.credit),
    )
