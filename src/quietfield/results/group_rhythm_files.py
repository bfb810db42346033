"""The folder of a test of a group's rhythms, and each person's stored summary."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from quietfield.anatomy.atlas import Named
from quietfield.base.storage import Record, Schema, intact
from quietfield.core.diagnostic import Diagnostic
from quietfield.group.lattice import lattice
from quietfield.group.person import Processing
from quietfield.group.power_effects import RhythmCluster, RhythmSource
from quietfield.group.power_person import AreaLayout, Measure, PowerPerson
from quietfield.read.tables import write_table
from quietfield.results import folder, migration
from quietfield.results import group_rhythms as rows
from quietfield.results.group_files import as_image
from quietfield.results.group_rhythms import GroupRhythmFindings
from quietfield.results.schema import LOCATION, keys

METHOD = "group-rhythms"  # in result.json, where one person's result has its method
_MEASURES = (
    Record("Measure", Measure, keys("kind band hertz values frequencies times broadband")),
    Record("AreaLayout", AreaLayout, keys("atlas names centres painted separable")),
)
_OWN = "measures effects t_values layout named grid_areas own_points"
GROUP = Schema(
    Record("", dict, keys("clusters sources", **{key: f"_{key}" for key in _OWN.split()})),
    (
        Record("Cluster", RhythmCluster, keys("contrast measure p_value mask peak effect larger")),
        Record("Source", RhythmSource, keys("position covariance change_db p_value cluster")),
        Record("Areas", Named, keys("title own places")),
        *_MEASURES,
        *LOCATION,
    ),
)
# A summary is only a cache: one of another version is computed again, so its keys may change.
PERSON = Schema(
    Record("", dict, keys("person")),
    (
        *(
            Record(kind.__name__, kind, {each.name: each.name for each in fields(kind)})
            for kind in (PowerPerson, Processing, Diagnostic)
        ),
        *_MEASURES,
    ),
)


def write(group: GroupRhythmFindings, place: Path) -> None:
    GROUP.write(place / folder.ARRAYS, vars(group))
    sources, clusters = rows.source_rows(group), rows.cluster_rows(group)
    write_table(place / "clusters.tsv", rows.CLUSTER_COLUMNS, clusters)
    tables = {"power.tsv": group.table("all"), "people.tsv": rows.people_rows(group)}
    if group._layout is not None:
        tables[folder.TABLE] = rows.effect_rows(group, edges=False)
        tables["edges.tsv"] = rows.effect_rows(group, edges=True)
    else:
        write_table(place / folder.TABLE, rows.SOURCE_COLUMNS, sources)
        tables["power.tsv"] = (group.table() if sources else []) + tables["power.tsv"]
        for number, contrast in enumerate(group._run.contrasts, 1):
            ending = f"-{number}" * (number > 1) + ".nii.gz"
            for kind, name in (("t", "t"), ("corrected", "t-corrected"), ("mean", "mean")):
                as_image(group, group._map(kind, contrast)).to_filename(place / f"{name}{ending}")
    for name, table in tables.items():
        if table:
            write_table(place / name, list(table[0]), table)
    summary = {
        "method": METHOD,
        "p_value": group.p_value,
        "clusters": clusters,
        "sources": sources,
        "warnings": group.warnings,
        "diagnostics": group.diagnostics,
        "run": group.run,
    }
    folder.write_summary(place, summary)


def read(place: Path, summary: dict[str, Any]) -> GroupRhythmFindings:
    with intact(place):
        found = GroupRhythmFindings(
            p_value=float(summary["p_value"]),
            warnings=list(summary["warnings"]),
            diagnostics=[Diagnostic(own["code"], own["values"]) for own in summary["diagnostics"]],
            run=summary["run"],
            **GROUP.build(migration.load(place / folder.ARRAYS, summary)),
        )
        run = found._run
        _check(found._measures, found._layout, (len(run.members), len(run.conditions)))
        for measure, *arrays in zip(found._measures, found._effects, found._t_values, strict=True):
            if any(own.shape != (len(run.contrasts), *measure.values.shape[2:]) for own in arrays):
                raise ValueError("its effects do not fit its contrasts")
        rows.cluster_rows(found)
        rows.source_rows(found)
    return found


def _check(measures: list[Measure], areas: AreaLayout | None, start: tuple[int, ...]) -> None:
    shape = (*start, len(lattice().points if areas is None else areas.names))
    for values in (measure.values for measure in measures):
        if values.shape[: len(shape)] != shape or not np.isfinite(values).all():
            raise ValueError("its arrays do not fit its people, conditions and places")


def write_person(person: PowerPerson, path: Path) -> None:
    PERSON.write(path, {"person": person})


def read_person(path: Path) -> PowerPerson:
    with intact(path):
        person: PowerPerson = PERSON.build(migration.load(path))["person"]
        _check(person.measures, person.areas, (len(person.trials),))
    return person
