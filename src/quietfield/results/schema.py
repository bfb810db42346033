"""What is stored, key by key. A key never changes: to rename an attribute, map it here."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from quietfield.anatomy.atlas import Named, Place
from quietfield.anatomy.frames import Frames
from quietfield.anatomy.subject import KeptSubject
from quietfield.base.storage import Record, Schema
from quietfield.core.diagnostic import Diagnostic
from quietfield.core.estimate import SourceMap, Track
from quietfield.core.posterior import Explanation, Posterior
from quietfield.core.source import Region, Source
from quietfield.head.cortex import Cortex
from quietfield.methods.cortical_norm import Cortical
from quietfield.methods.lcmv import Beamformer
from quietfield.methods.minimum_norm import Inverse, Prior, Standardized
from quietfield.noise.model import HeldOut, NoiseModel, Origin
from quietfield.results.filters import FilterMaker, Filters
from quietfield.results.findings import Sensors
from quietfield.results.head_parts import SphereParts, TableParts
from quietfield.results.layout import Layout


def _keys(alike: str, **renamed: str) -> dict[str, str]:
    """Keys whose attribute has the same name, then key="attribute" for the others."""
    return {key: key for key in alike.split()} | renamed


class _ResultSchema(Schema):
    def write(self, path: Path, values: Mapping[str, object]) -> None:
        if isinstance(maker := values["_filters"], FilterMaker):
            values = {**values, "_filters": replace(maker, head=maker.head.compact())}
        super().write(path, values)


_FILTERS = "rule head spacing whitener ch_names compensation layout"
_SOURCE = "position orientation moment covariance probability p_value active moment_band"
_SOURCE_ADDED = "noise_covariance region onset onset_interval extent extent_interval"
_CORTEX = (
    "subject points normals areas facing triangles vertices n_left sizes used mesh folder "
    "inflated registered"
)
_POSTERIOR = (
    "count_probabilities r_hat ess converged counts log_likelihood positions orientations active "
    "labels best_positions best_moments"
)
_SENSORS = "names types positions measured modelled context_times context"
_MODEL = "name whitener temporal n_times reason scores settings origin held_out calibrations"
_ORIGIN = "ch_names ch_types sfreq highpass lowpass compensation nave n_samples warnings"

# The keys of result.json that are attributes of the findings. Its other keys are their `run`,
# but for `sources` and `diagnostics`.
SUMMARY = _keys("method gof chi2 warnings details")
RESULT = _ResultSchema(
    Record(
        "",
        dict,
        _keys("sources times map eigenvalues posterior track sensors frames _vertices"),
        added=_keys("", mri="_mri", subject="_subject", filters="_filters", cortex="_cortex")
        | _keys("", areas="_named", dipole_filters="_dipole_filters", sample_gof="_sample_gof"),
    ),
    (
        Record("Source", Source, _keys(_SOURCE), added=_keys(_SOURCE_ADDED)),
        Record("Region", Region, _keys("points weights")),
        Record(
            "SourceMap",
            SourceMap,
            _keys("name positions values series currents"),
            added=_keys("threshold"),
        ),
        Record("Posterior", Posterior, _keys(_POSTERIOR), added=_keys("explanations")),
        Record("Explanation", Explanation, _keys("probability positions")),
        Record("Track", Track, _keys("positions orientations amplitudes gof covariances accepted")),
        Record("Sensors", Sensors, _keys(_SENSORS)),
        Record("Frames", Frames, _keys("to_template to_mri to_mni")),
        Record(
            "Subject",
            KeptSubject,
            _keys("name to_scanner places parcels"),
            added=_keys("folder shape affine"),
        ),
        Record("Areas", Named, _keys("title own places parcels")),
        Record("Cortex", Cortex, _keys(_CORTEX)),
        Record(
            "Weights",
            Filters,
            _keys("positions orientations weights ch_names compensation", layout="_layout"),
        ),
        Record("Cortical", Cortical, _keys("kind covariances scales precision signal")),
        Record("Place", Place, _keys("areas distance")),
        Record("Filters", FilterMaker, _keys(_FILTERS)),
        Record("Layout", Layout, _keys("kinds places maxwell")),
        Record("Sphere", SphereParts, _keys("center radius sensors mixing")),
        Record("Table", TableParts, _keys("points values mixing n_directions")),
        Record(
            "Beamformer", Beamformer, _keys("values vectors loading nave orientation unit_noise")
        ),
        Record("Standardized", Standardized, _keys("kind inverse signal")),
        Record("Inverse", Inverse, _keys("values vectors gains gamma prior")),
        Record("Prior", Prior, _keys("depth least_sensitivity root")),
    ),
)
NOISE = Schema(
    Record("", dict, _keys("noise")),
    (
        Record("NoiseModel", NoiseModel, _keys(_MODEL), added=_keys("guessed")),
        Record("HeldOut", HeldOut, _keys("model windows")),
        Record("Origin", Origin, _keys(_ORIGIN), added=_keys("diagnostics")),
        Record("Diagnostic", Diagnostic, _keys("code values")),
    ),
)
