"""The table of an ICA's components."""

from collections.abc import Sequence
from typing import Any

from quietfield.methods.dipoles.component import ComponentDetails
from quietfield.results.findings import Findings
from quietfield.results.rows import source_rows

NOT_BRAIN = {"eye": "eyes", "outside": "outside of the brain"}
COMPONENT_COLUMNS = (
    "component", "source", "residual_variance", "flag", "area", "area_share", "atlas",
    "mni152_x_mm", "mni152_y_mm", "mni152_z_mm", "mni_approximate", "region_radius_mm",
    "x_mm", "y_mm", "z_mm", "orientation_x", "orientation_y", "orientation_z", "amplitude_nAm",
    "place", "place_probability",
)  # fmt: skip


def details_of(result: Findings) -> ComponentDetails:
    assert isinstance(result._details, ComponentDetails)
    return result._details


def component_rows(results: Sequence[Findings]) -> list[dict[str, Any]]:
    return [
        {key: (row | vars(details_of(result)))[key] for key in COMPONENT_COLUMNS}
        for result in results
        for row in source_rows(result)
    ]
