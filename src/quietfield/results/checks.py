"""Checks that what was read from a file has the types and shapes that the code expects.

Each check raises a ValueError that names the attribute.
"""

from dataclasses import fields, is_dataclass
from itertools import repeat
from types import UnionType
from typing import TYPE_CHECKING, Any, Protocol, Union, cast, get_args, get_origin

import numpy as np

from quietfield.noise.model import NoiseModel
from quietfield.results.findings import Findings

if TYPE_CHECKING:  # one person's run has no need to load the code for groups
    from quietfield.group.person import Person
    from quietfield.results.group import GroupFindings


def check_findings(found: Findings) -> None:
    _check_types(found)
    _require(len(found.diagnostics) == len(found.warnings), "number of diagnostics")
    # This also parses and checks the whole run.
    _require(found._run.settings.sfreq_hz > 0, "sfreq_hz")
    sizes: dict[str, int] = {}
    if rhythm := found._rhythm:  # this also parses and checks the details
        _require(len(rhythm.change_db) >= len(found.sources), "change_db")
    _check_shapes(found, sizes, times="t!", eigenvalues="e")
    for source in found.sources:
        _check_shapes(source, sizes, position="3!", orientation="3", moment="t", active="2")
        _check_shapes(source, sizes, covariance="3 3!", noise_covariance="3 3!")
        _check_shapes(source, sizes, moment_band="2 t", onset_interval="2", extent_interval="2")
        _check_shapes(source.region, {}, points="n 3!", weights="n!")
        _require(source.region is None or source.region.weights.sum() > 0, "region")
    for each in found.posterior.explanations if found.posterior else ():
        _check_shapes(each, {}, positions="n 3!")
    for each_map in filter(None, [found.map, *found.other_maps.values()]):
        _check_shapes(each_map, sizes, positions="p 3!", values="p", _largest="p")
        _check_shapes(each_map._courses, sizes, values="p t", vectors="p 3 t")
        _check_shapes(each_map._courses, sizes, data="r t!", normals="p 3!")
    _check_shapes(found, sizes, _sample_gof="t")
    if (cortex := found._cortex) is not None:
        _check_shapes(cortex, sizes, points="v 3!", normals="v 3!", facing="v 3!", areas="v!")
        _check_shapes(cortex, sizes, vertices="v", inflated="v 3!", registered="v 3!", used="p")
        _check_shapes(cortex, sizes, triangles="f 3")
        for numbers in (cortex.used, cortex.triangles):
            _require(numbers.dtype.kind == "i" and numbers.min() >= 0, "cortex")
            _require(numbers.max() < sizes["v"], "cortex")
    _require(found._named is None or len(found._named.places) == len(found.sources), "areas")
    _check_shapes(found._dipole_filters, {"s": len(found.sources)}, weights="s c")
    runs = found._filters and found._filters.runs
    for run in runs.sensors if runs else ():
        _check_shapes(run, {"c": len(found.sensors.names)}, ch_names="n", mapping="c n!")
    refit = {"s": len(found.sources)}
    _check_shapes(found._dipole_fields, refit, whitener="r c!", patterns="s r!")
    _check_shapes(found._dipole_fields, refit, changes="s n r!", grid="p k r!")
    _check_shapes(found.track, sizes, positions="t 3", orientations="t 3", covariances="t 3 3")
    _check_shapes(found.track, sizes, amplitudes="t", gof="t", accepted="t")
    _check_shapes(found.sensors, sizes, names="c", types="c", positions="c 3", context_times="u")
    _check_shapes(found.sensors, sizes, measured="c t", modelled="c t", context="c u")
    _check_shapes(found.frames, sizes, to_template="4 4!", to_mri="4 4!", to_mni="4 4!")
    for matrix in (found.frames.to_template, found.frames.to_mri, found.frames.to_mni):
        _require(matrix is None or np.linalg.matrix_rank(matrix.astype(float)) == 4, "transform")
    _check_shapes(found.posterior, sizes, count_probabilities="n", counts="h d", labels="h d k")
    _check_shapes(found.posterior, sizes, log_likelihood="h d", positions="h d k 3")
    _check_shapes(found.posterior, sizes, orientations="h d k 3", active="h d k 2")
    _require(sizes["t"] > 0 and sizes["c"] > 0, "number of times or channels")


def check_group(found: "GroupFindings") -> None:
    _check_types(found)
    run = found._run
    sizes = {"n": len(run.members), "c": len(run.conditions), "s": len(found.sources)}
    _require(len(found._named.places) == len(found.sources), "areas")
    _require(all(0 <= member.group < len(run.groups) for member in run.members), "group")
    _check_shapes(found, sizes, times="t!", time_p_values="t!")
    for source in found.sources:
        _check_shapes(source, sizes, position="3!", orientation="3", covariance="3 3!", moment="t")
    _require(len(found._further_maps) == len(run.contrasts) - 1, "number of maps")
    _require(all(len(own) == sizes["c"] for own in run.contrasts.values()), "contrast")
    for contrast in run.contrasts:
        for each in found.maps(contrast):
            _check_shapes(each, sizes, positions="p 3!", values="p", series="p t")
    for cluster in found.clusters:
        _require(cluster.contrast in run.contrasts, "contrast")
        _require(set(cluster.source_indices) <= set(range(sizes["s"])), "source_indices")
        _require(len(cluster.sources) == len(cluster.source_indices) == len(cluster.larger), "size")
    _check_shapes(found._readings, sizes, amplitudes="n c s", latencies="n c s", z="n s")
    _check_shapes(found._readings, sizes, explained="n", times="u", courses="g k 2 s u")
    kept = found._readings.waveforms
    _check_shapes(kept, sizes, in_bins="n c s t", signals="n c w u", polarities="n s")
    _check_shapes(kept, sizes, source_filters="n s w", area_filters="n a w", areas="a")


def check_person(person: "Person", points: int) -> None:
    _check_types(person)
    sizes = {"p": points}
    _check_shapes(person, sizes, table="p 3 w", operator="k w!", times="t!", conditions="c k t!")
    _check_shapes(person, sizes, window="c k b!", temporal="b b!", sensors="k k!", whitener="k h!")
    _check_shapes(person, sizes, weights="q c!", trials="c!")


def check_noise(model: NoiseModel) -> None:
    _require(isinstance(model, NoiseModel), "kind of content")
    _check_types(model)
    sizes: dict[str, int] = {}
    _check_shapes(model, sizes, whitener="r c!")
    _require(0 < sizes["r"] <= sizes["c"] and bool(model.whitener.any()), "whitener")
    if (temporal := model.temporal) is not None:
        _check_shapes(model, sizes, temporal="k t!" if temporal.ndim == 2 else "k t t!")
        _require(sizes["k"] in (1, sizes["r"]) and sizes["t"] > 0, "temporal")
        _require(bool((temporal.reshape(sizes["k"], -1)[:, 0] > 0).all()), "temporal")
    origin = model.origin
    _require({len(origin.ch_names), len(origin.ch_types)} <= {0, sizes["c"]}, "list of channels")
    _require(len(origin.diagnostics) == len(origin.warnings), "number of diagnostics")
    _require(0 < origin.nave < np.inf, "nave")
    _require(origin.sfreq is None or 0 < origin.sfreq < np.inf, "sfreq")
    for part in model.held_out:
        check_noise(part.model)
        _check_shapes(part, {"c": sizes["c"]}, windows="n c t!")
        _require(part.model.whitener.shape[1] == sizes["c"], "held_out")


def _require(holds: bool, what: str) -> None:
    if not holds:
        raise ValueError(f"it has a wrong {what}")


def _check_shapes(record: object, sizes: dict[str, int], **shapes: str) -> None:
    """Check shapes. Each letter stands for one size, and a final `!` requires finite values."""
    for name, shape in shapes.items():
        if (value := getattr(record, name, None)) is None:
            continue
        axes, found = shape.rstrip("!").split(), np.shape(value)
        wanted = (
            int(axis) if axis.isdecimal() else sizes.setdefault(axis, size)
            for axis, size in zip(axes, found, strict=False)
        )
        _require(len(axes) == len(found) and tuple(wanted) == found, f"shape of {name}")
        _require(not shape.endswith("!") or bool(np.isfinite(value).all()), f"value in {name}")


def _check_types(record: Any) -> None:
    for each in fields(record):
        _require(_conforms(getattr(record, each.name), each.type), f"type of {each.name}")


def _conforms(value: Any, hint: Any) -> bool:
    """Whether a value matches its annotation. True if the annotation cannot be checked."""
    kind, inner = get_origin(hint) or hint, get_args(hint)
    if kind in (UnionType, Union):
        return any(_conforms(value, each) for each in inner)
    if kind in (list, tuple):
        hints = repeat(inner[0]) if kind is list or inner[-1] is ... else inner
        return isinstance(value, list | tuple) and all(map(_conforms, value, hints))
    if kind is dict:
        return isinstance(value, dict) and all(_conforms(v, inner[1]) for v in value.values())
    if kind is np.ndarray:
        return isinstance(value, np.ndarray) and value.dtype.kind != "c"
    if kind is Any or not isinstance(kind, type) or Protocol in cast(Any, kind).__bases__:
        return True
    if is_dataclass(kind) and isinstance(value, kind):
        _check_types(value)
    return isinstance(value, int | float if kind is float else kind)
