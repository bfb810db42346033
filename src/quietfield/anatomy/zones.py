"""Lobes and their parts, each defined as a set of AAL's areas. They may overlap."""

import re
from collections.abc import Iterable

from quietfield.anatomy.names import aal_name

# For each zone, such as "left temporal lobe", the names of the areas that it consists of.
Zones = dict[str, list[str]]

SIDES = ("left", "right")
DEEP = {side: f"deep, on the {side}" for side in SIDES}
MIDLINE = "deep, near the midline"
ALL_DEEP = "deep in the brain"

_ORBITAL = "Frontal_Sup_Orb Frontal_Mid_Orb Frontal_Inf_Orb Frontal_Med_Orb Rectus Olfactory"
_PREFRONTAL = "Frontal_Sup Frontal_Mid Frontal_Inf_Oper Frontal_Inf_Tri"
_MEDIAL_FRONTAL = "Frontal_Sup_Medial Frontal_Med_Orb Supp_Motor_Area Cingulum_Ant Cingulum_Mid"
_LATERAL_PARIETAL = "Parietal_Sup Parietal_Inf SupraMarginal Angular"
_MEDIAL_PARIETAL = "Precuneus Cingulum_Post Paracentral_Lobule"
_LATERAL_TEMPORAL = "Heschl Temporal_Sup Temporal_Mid Temporal_Inf"
_MEDIAL_TEMPORAL = "Hippocampus ParaHippocampal Amygdala"
_POLE = "Temporal_Pole_Sup Temporal_Pole_Mid"
_MEDIAL_OCCIPITAL = "Calcarine Cuneus Lingual"
_LATERAL_OCCIPITAL = "Occipital_Sup Occipital_Mid Occipital_Inf"
_VENTRAL = "Fusiform Lingual Occipital_Inf Temporal_Inf"
_NUCLEI = "Caudate Putamen Pallidum Thalamus Hippocampus Amygdala"
_LOBES = {
    "frontal lobe": f"{_ORBITAL} {_PREFRONTAL} {_MEDIAL_FRONTAL} Precentral Rolandic_Oper",
    "parietal lobe": f"{_LATERAL_PARIETAL} {_MEDIAL_PARIETAL} Postcentral",
    "temporal lobe": f"{_LATERAL_TEMPORAL} {_MEDIAL_TEMPORAL} {_POLE} Fusiform",
    "occipital lobe": f"{_MEDIAL_OCCIPITAL} {_LATERAL_OCCIPITAL}",
    "insula": "Insula",
}
_PARTS = {
    "orbitofrontal cortex": _ORBITAL,
    "inferior frontal gyrus": "Frontal_Inf_Oper Frontal_Inf_Tri Frontal_Inf_Orb",
    "lateral prefrontal cortex": _PREFRONTAL,
    "medial frontal cortex": _MEDIAL_FRONTAL,
    "cingulate gyrus": "Cingulum_Ant Cingulum_Mid Cingulum_Post",
    "sensorimotor cortex": "Precentral Postcentral Paracentral_Lobule",
    "lateral parietal cortex": _LATERAL_PARIETAL,
    "medial parietal cortex": _MEDIAL_PARIETAL,
    "perisylvian cortex": "Heschl Temporal_Sup Insula Rolandic_Oper SupraMarginal Frontal_Inf_Oper",
    "temporoparietal cortex": "SupraMarginal Angular Temporal_Sup Temporal_Mid",
    "superior temporal cortex": "Heschl Temporal_Sup Temporal_Pole_Sup",
    "lateral temporal cortex": _LATERAL_TEMPORAL,
    "medial temporal lobe": _MEDIAL_TEMPORAL,
    "temporal pole": _POLE,
    "ventral occipitotemporal cortex": _VENTRAL,
    "lateral occipitotemporal cortex": "Occipital_Inf Occipital_Mid Temporal_Mid Temporal_Inf",
    "occipitotemporal cortex": f"{_VENTRAL} Occipital_Mid Temporal_Mid",
    "medial occipital cortex": _MEDIAL_OCCIPITAL,
    "lateral occipital cortex": _LATERAL_OCCIPITAL,
    "parieto-occipital cortex": "Precuneus Cuneus Occipital_Sup Parietal_Sup",
}
_HEMISPHERE = {"hemisphere": " ".join([*_LOBES.values(), _NUCLEI])}
_NUCLEUS = re.compile(
    r"thalam|\bthal[ _]|putamen|caudate|pallid|accumbens|amygdal|(?<!para)(?<!para[-_ ])hippocamp",
    re.I,
)


def aal_zones(names: Iterable[str]) -> Zones:
    """`names` are those of AAL's areas, with the brainstem."""
    names = list(names)

    def on(side: str, labels: str) -> list[str]:
        own = {aal_name(f"{label}_{side[0].upper()}") for label in labels.split()}
        return [name for name in names if name in own]

    zones: Zones = {}
    for side in SIDES:
        for zone, labels in (_PARTS | _LOBES | _HEMISPHERE).items():
            zones[f"{side} {zone}"] = on(side, labels)
        zones[f"{side} cerebellum"] = [
            name for name in names if name.startswith((f"{side} cerebellar", "vermis"))
        ]
        zones[DEEP[side]] = on(side, _NUCLEI)
    zones["brainstem"] = ["brainstem"]
    zones[MIDLINE] = [*on("left", "Thalamus"), *on("right", "Thalamus"), "brainstem"]
    zones[ALL_DEEP] = [*zones[DEEP["left"]], *zones[DEEP["right"]], "brainstem"]
    return zones


def nuclei(names: Iterable[str], zones: Zones) -> set[str]:
    """The areas that lie among the nuclei, or whose name says that they are one."""
    deep = {name for zone in DEEP.values() for name in zones.get(zone, ())}
    return deep | {name for name in names if _NUCLEUS.search(name)}


def not_cortex(names: Iterable[str], zones: Zones) -> set[str]:
    others = (ALL_DEEP, *(f"{side} cerebellum" for side in SIDES))
    return nuclei(names, zones).union(*(zones.get(zone, ()) for zone in others))
