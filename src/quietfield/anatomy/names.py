"""The areas of atlases, named as a paper would name them."""

# AAL's own labels, without their side.
_AAL = {
    "Precentral": "precentral gyrus",
    "Frontal_Sup": "superior frontal gyrus",
    "Frontal_Sup_Orb": "orbital superior frontal gyrus",
    "Frontal_Mid": "middle frontal gyrus",
    "Frontal_Mid_Orb": "orbital middle frontal gyrus",
    "Frontal_Inf_Oper": "opercular inferior frontal gyrus",
    "Frontal_Inf_Tri": "triangular inferior frontal gyrus",
    "Frontal_Inf_Orb": "orbital inferior frontal gyrus",
    "Rolandic_Oper": "Rolandic operculum",
    "Supp_Motor_Area": "supplementary motor area",
    "Olfactory": "olfactory cortex",
    "Frontal_Sup_Medial": "medial superior frontal gyrus",
    "Frontal_Med_Orb": "medial orbitofrontal cortex",
    "Rectus": "gyrus rectus",
    "Cingulum_Ant": "anterior cingulate gyrus",
    "Cingulum_Mid": "middle cingulate gyrus",
    "Cingulum_Post": "posterior cingulate gyrus",
    "ParaHippocampal": "parahippocampal gyrus",
    "Calcarine": "calcarine cortex",
    "Lingual": "lingual gyrus",
    "Occipital_Sup": "superior occipital gyrus",
    "Occipital_Mid": "middle occipital gyrus",
    "Occipital_Inf": "inferior occipital gyrus",
    "Fusiform": "fusiform gyrus",
    "Postcentral": "postcentral gyrus",
    "Parietal_Sup": "superior parietal lobule",
    "Parietal_Inf": "inferior parietal lobule",
    "SupraMarginal": "supramarginal gyrus",
    "Angular": "angular gyrus",
    "Paracentral_Lobule": "paracentral lobule",
    "Caudate": "caudate nucleus",
    "Heschl": "Heschl's gyrus",
    "Temporal_Sup": "superior temporal gyrus",
    "Temporal_Pole_Sup": "superior temporal pole",
    "Temporal_Mid": "middle temporal gyrus",
    "Temporal_Pole_Mid": "middle temporal pole",
    "Temporal_Inf": "inferior temporal gyrus",
    "Cerebelum_Crus1": "cerebellar crus I",
    "Cerebelum_Crus2": "cerebellar crus II",
    "Cerebelum_7b": "cerebellar lobule VIIb",
}
_LOBULES = {"Cerebelum": "cerebellar lobule", "Vermis": "vermis"}
_ROMAN = ("I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X")

# FreeSurfer's codes for the Desikan-Killiany cortex: 1000 more on the left, 2000 on the right.
_CORTEX = {
    1: "banks of the superior temporal sulcus",
    2: "caudal anterior cingulate cortex",
    3: "caudal middle frontal gyrus",
    5: "cuneus",
    6: "entorhinal cortex",
    7: "fusiform gyrus",
    8: "inferior parietal cortex",
    9: "inferior temporal gyrus",
    10: "isthmus of the cingulate gyrus",
    11: "lateral occipital cortex",
    12: "lateral orbitofrontal cortex",
    13: "lingual gyrus",
    14: "medial orbitofrontal cortex",
    15: "middle temporal gyrus",
    16: "parahippocampal gyrus",
    17: "paracentral lobule",
    18: "pars opercularis",
    19: "pars orbitalis",
    20: "pars triangularis",
    21: "pericalcarine cortex",
    22: "postcentral gyrus",
    23: "posterior cingulate cortex",
    24: "precentral gyrus",
    25: "precuneus",
    26: "rostral anterior cingulate cortex",
    27: "rostral middle frontal gyrus",
    28: "superior frontal gyrus",
    29: "superior parietal cortex",
    30: "superior temporal gyrus",
    31: "supramarginal gyrus",
    32: "frontal pole",
    33: "temporal pole",
    34: "transverse temporal gyrus",
    35: "insula",
}
_PAIRS = {(1000 + code, 2000 + code): name for code, name in _CORTEX.items()} | {
    (3, 42): "cerebral cortex",
    (8, 47): "cerebellar cortex",
    (10, 49): "thalamus",
    (11, 50): "caudate nucleus",
    (12, 51): "putamen",
    (13, 52): "pallidum",
    (17, 53): "hippocampus",
    (18, 54): "amygdala",
    (26, 58): "nucleus accumbens",
    (28, 60): "ventral diencephalon",
}
FREESURFER = {
    code: f"{side} {name}"
    for codes, name in _PAIRS.items()
    for code, side in zip(codes, ("left", "right"), strict=True)
} | {16: "brainstem"}


def aal_name(label: str) -> str:
    """`Temporal_Sup_L` is the left superior temporal gyrus."""
    side = {"_L": "left ", "_R": "right "}.get(label[-2:], "")
    stem = (label[:-2] if side else label).replace("Cerebellum", "Cerebelum")  # as AAL3 spells it
    stem = stem.removesuffix("_2") if stem.startswith("Frontal") else stem
    part, *numbers = stem.split("_")
    if stem not in _AAL and part in _LOBULES:
        return f"{side}{_LOBULES[part]} {'-'.join(_ROMAN[int(n) - 1] for n in numbers)}"
    return side + _AAL.get(stem, stem.replace("_", " ") if numbers else stem.lower())


def plain_name(label: str) -> str:
    """`Primary_Visual_Cortex_L` is the left Primary Visual Cortex."""
    side = {"_L": "left ", "_R": "right "}.get(label[-2:], "")
    return side + (label[:-2] if side else label).replace("_", " ")
