"""What is stored, key by key. A key never changes: to rename an attribute, map it here."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from quietfield.anatomy.atlas import Location, Named
from quietfield.anatomy.frames import Frames
from quietfield.anatomy.places import Place
from quietfield.anatomy.subject import KeptSubject
from quietfield.base.arrays import Array
from quietfield.base.storage import Record, Schema, Tree
from quietfield.core.diagnostic import Diagnostic
from quietfield.core.estimate import MapArrays, SourceMap, Track
from quietfield.core.posterior import Explanation, Posterior
from quietfield.core.source import Region, Source
from quietfield.head.cortex import Cortex
from quietfield.methods.linear.beamformer import Beamformer
from quietfield.methods.linear.inverse import Inverse, InverseOperator, SourceCovariance
from quietfield.methods.linear.multi_source import MultiSource
from quietfield.methods.linear.operator_map import OperatorMap
from quietfield.noise.model import HeldOut, NoiseModel, Origin
from quietfield.prepare.heads.coregistration import Coregistration
from quietfield.results.crossfit import DipoleFields
from quietfield.results.filters import FilterMaker, Filters
from quietfield.results.findings import Sensors
from quietfield.results.head_parts import SphereParts, TableParts
from quietfield.results.layout import Layout
from quietfield.results.runs import Runs, RunSensors


def keys(alike: str, **renamed: str) -> dict[str, str]:
    """Keys whose attribute has the same name, then key="attribute" for the others."""
    return {key: key for key in alike.split()} | renamed


@dataclass(frozen=True, eq=False)
class _MapData:
    """An `OperatorMap` without its operator and lead field, which the result's filters hold."""

    data: Array
    normals: Array | None


class _ResultSchema(Schema):
    def write(self, path: Path, values: Mapping[str, object]) -> None:
        if isinstance(maker := values["_filters"], FilterMaker):
            values = {**values, "_filters": replace(maker, head=maker.head.compact())}
        if isinstance(own := values["map"], SourceMap) and isinstance(own._courses, OperatorMap):
            courses: Any = _MapData(own._courses.data, own._courses.normals)
            values = {**values, "map": replace(own, _courses=courses)}
        super().write(path, values)

    def build(self, tree: Tree) -> dict[str, Any]:
        values = super().build(tree)
        own = values.get("map")
        if isinstance(stored := getattr(own, "_courses", None), _MapData):
            maker, points = values["_filters"], values["map"].positions
            courses = OperatorMap(maker.rule, maker._field, points, stored.data, stored.normals)
            values["map"] = replace(values["map"], _courses=courses)
        return values


_FILTERS = "rule head spacing whitener ch_names compensation layout runs"
_SOURCE = (
    "position orientation moment covariance probability p_value active moment_band "
    "noise_covariance region onset onset_interval extent extent_interval site"
)
_CORTEX = (
    "subject points normals areas facing triangles vertices n_left sizes used mesh folder "
    "inflated registered"
)
_POSTERIOR = (
    "count_probabilities r_hat ess converged counts log_likelihood positions orientations active "
    "labels best_positions best_moments explanations"
)
_COREGISTRATION = (
    "scalp outlines measured fiducials points point_heights electrodes electrode_heights coils "
    "coil_heights"
)
_SENSORS = "names types positions measured modelled context_times context"
_MODEL = (
    "name whitener temporal n_times reason scores settings origin held_out calibrations guessed"
)
_ORIGIN = (
    "ch_names ch_types sfreq highpass lowpass compensation nave n_samples warnings diagnostics"
)

MAP = (
    Record(
        "SourceMap",
        SourceMap,
        keys("name positions values threshold", courses="_courses", largest="_largest"),
    ),
    Record("MapArrays", MapArrays, keys("", series="values", currents="vectors")),
)
LOCATION = (
    Record("Place", Location, keys("areas distance place")),
    Record("NamedPlace", Place, keys("name probability areas")),
)

# The keys of result.json that are attributes of the findings. All its other keys, except `sources`
# and `diagnostics`, belong to the findings' `run`.
SUMMARY = keys("method gof chi2 warnings details")
RESULT = _ResultSchema(
    Record(
        "",
        dict,
        keys("sources times map eigenvalues posterior track sensors frames _vertices other_maps")
        | keys("", mri="_mri", subject="_subject", filters="_filters", cortex="_cortex")
        | keys("", areas="_named", dipole_filters="_dipole_filters", sample_gof="_sample_gof")
        | keys("", dipole_fields="_dipole_fields")
        | keys("", coregistration="_coregistration", scanner="_scanner"),
    ),
    (
        Record("Source", Source, keys(_SOURCE)),
        Record("Region", Region, keys("points weights")),
        *MAP,
        Record("MapData", _MapData, keys("data normals")),
        Record("Posterior", Posterior, keys(_POSTERIOR)),
        Record("Explanation", Explanation, keys("probability positions")),
        Record("Track", Track, keys("positions orientations amplitudes gof covariances accepted")),
        Record("Sensors", Sensors, keys(_SENSORS)),
        Record("Frames", Frames, keys("to_template to_mri to_mni to_mni152")),
        Record("Subject", KeptSubject, keys("name to_scanner folder shape affine")),
        Record("Areas", Named, keys("title own places parcels")),
        Record("Coregistration", Coregistration, keys(_COREGISTRATION)),
        Record("Cortex", Cortex, keys(_CORTEX)),
        Record(
            "Weights",
            Filters,
            keys(
                "positions orientations weights ch_names compensation frame",
                layout="_layout",
                runs="_runs",
            ),
        ),
        Record("DipoleFields", DipoleFields, keys("whitener patterns changes grid")),
        *LOCATION,
        Record("Filters", FilterMaker, keys(_FILTERS)),
        Record("Runs", Runs, keys("sensors whitener")),
        Record("RunSensors", RunSensors, keys("ch_names compensation layout mapping")),
        Record("Layout", Layout, keys("kinds places maxwell")),
        Record("Sphere", SphereParts, keys("center radius sensors mixing")),
        Record("Table", TableParts, keys("points values mixing n_directions")),
        Record(
            "Beamformer", Beamformer, keys("values vectors loading nave orientation unit_noise")
        ),
        Record("MultiSource", MultiSource, keys("positions fields")),
        Record("Standardized", InverseOperator, keys("kind inverse signal")),
        Record("Inverse", Inverse, keys("values vectors gains gamma prior")),
        Record("Prior", SourceCovariance, keys("depth least_sensitivity root nodes")),
    ),
)
NOISE = Schema(
    Record("", dict, keys("noise")),
    (
        Record("NoiseModel", NoiseModel, keys(_MODEL)),
        Record("HeldOut", HeldOut, keys("model windows")),
        Record("Origin", Origin, keys(_ORIGIN)),
        Record("Diagnostic", Diagnostic, keys("code values")),
    ),
)
