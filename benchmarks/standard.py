"""The standard runs, whose figures are in the manual. A run's file and block have its name."""

import os
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

HERE = Path(__file__).resolve().parent
DATA = Path(os.environ.get("QUIETFIELD_DATA", HERE.parents[1] / "shared" / "data"))
ALONE = "QUIETFIELD_BENCH_ALONE"  # set by rerun.py while nothing else runs


@dataclass(frozen=True)
class Run:
    """A script with its arguments, and what it needs. A `timed` run must have the machine alone.

    `data` names folders of recordings, `variables` environment variables, and `packages` modules.
    """

    command: str
    data: str = ""
    variables: str = ""
    packages: str = ""
    timed: bool = False

    def missing(self):
        """What this run needs and does not have, in words."""
        folders = [name for name in self.data.split() if not (DATA / name).exists()]
        unset = [name for name in self.variables.split() if not os.environ.get(name)]
        absent = [name for name in self.packages.split() if find_spec(name) is None]
        return [
            *(f"the folder {name} in QUIETFIELD_DATA" for name in folders),
            *(f"the environment variable {name}" for name in unset),
            *(f"the package {name}" for name in absent),
        ]


SAMPLE, EEGLAB, RESTING = "vectorview", "eeg", "rhythms groups/arithmetic"
HEADS = f"{SAMPLE} heads"
PEOPLE = f"{HEADS} {EEGLAB} {RESTING}"  # the heads, with everyone's noise
ERPS = "groups/tones groups/faces"
CORTEX = f"{SAMPLE} subjects/sample_ecog"
FIVE_CELLS = "--cells 'two dipoles' 'two patches' 'one strong patch' 'a weak second' lockstep"
EEG_PEERS = f"real_heads.py --kinds eeg --draws 1 --problems 1 {FIVE_CELLS}"

RUNS = {
    # Real recordings
    "no-response": Run("real_nulls.py --forms epochs average", RESTING),
    "no-response-other-inputs": Run(
        "real_nulls.py --sets 100 --forms covariance contrast 'contrast of averages' 'few trials'",
        RESTING,
    ),
    "no-response-other-methods": Run(
        "real_nulls.py --sets 60 --forms epochs --methods rap-music dics lcmv ufo-music", RESTING
    ),
    "known-generators": Run("real_responses.py --sets people", ERPS),
    "single-recordings": Run("real_responses.py --sets singles", f"{SAMPLE} spikes sep ctf"),
    "depth-contact": Run("real_responses.py --sets contact", variables="QUIETFIELD_CONTACT"),
    # Simulated sources in one person
    "real-heads": Run("real_heads.py --problems 1", PEOPLE),
    "real-heads-peers": Run(f"{EEG_PEERS} --runs told rap_music fit_dipole mixed_norm", PEOPLE),
    "real-heads-sesameeg": Run(
        f"{EEG_PEERS} --heads sample --runs told sesameeg", PEOPLE, "SESAMEEG_PYTHON"
    ),
    "real-heads-own-skull": Run(
        "real_heads.py --kinds grad --cells 'one strong patch' 'two dipoles' deep "
        "--method dipole-fit --runs told own",
        HEADS,
    ),
    "sites": Run("sites.py --problems 1 --kinds grad eeg", PEOPLE),
    "erp": Run("erp.py", f"{HEADS} {EEGLAB}"),
    "runs-meg": Run("runs.py --kinds grad", HEADS),
    "runs-eeg": Run("runs.py --kinds eeg --problems 1", HEADS),
    "runs-other-people": Run("runs.py --kinds --people", ERPS),
    "cortex-likeness": Run("cortex.py likeness", CORTEX),
    "cortex-morph": Run("cortex.py morph", f"{CORTEX} parcellations"),
    "cortex-false-alarms": Run("cortex.py false_alarms areas", f"{SAMPLE} {EEGLAB}"),
    "extent": Run("extent.py", CORTEX),
    "extent-peers": Run("extent.py --peers --problems 6", CORTEX, "INVERTMEEG_PYTHON"),
    "eyes": Run("eyes.py", f"{HEADS} {EEGLAB}"),
    "components": Run("components.py", EEGLAB, timed=True),
    "spikes": Run("spikes.py", HEADS),
    "spikes-null": Run("spikes.py --null", RESTING),
    "spikes-five": Run("spikes.py --five", "spikes"),
    "mni": Run("mni.py", HEADS, packages="nilearn"),
    "exact-sphere": Run("accuracy.py --methods bayes --no-peers", SAMPLE),
    "exact-sphere-peers": Run("accuracy.py --only-peers", SAMPLE),
    "exact-sphere-exact-head": Run(
        "accuracy.py --methods bayes --no-peers --exact-head --told-only --kinds eeg", SAMPLE
    ),
    "noise-models": Run("noise_models.py", f"{SAMPLE} {EEGLAB}"),
    # Groups
    "groups-real": Run("real_responses.py --sets groups", f"{ERPS} groups/vowels groups/pictures"),
    "groups-halves": Run("groups.py real", ERPS),
    "groups-peer": Run("groups.py simulated --groups 2 --peer", PEOPLE),
    "groups-false-alarms": Run("groups.py false_alarms", f"{PEOPLE} {ERPS}"),
    "designs": Run("groups_designs.py covariates conditions", ERPS),
    "designs-swapped": Run("groups_designs.py conditions --only-swapped --studies 600", ERPS),
    "designs-real": Run("groups_designs.py real", "groups/faces groups/vowels"),
    "planted-slow": Run("groups_planted.py slow --studies 15", ERPS),
    "planted-latencies": Run("groups_planted.py latencies --kinds real", ERPS),
    "planted-latencies-strong": Run("groups_planted.py latencies --kinds real --nam 50", ERPS),
    "planted-latencies-heads": Run(
        "groups_planted.py latencies --kinds eeg30 grad --groups 5", PEOPLE
    ),
    "planted-polarity": Run("groups_planted.py polarity --groups 12", HEADS),
    "two-groups": Run("groups_null.py tones --studies 400 --seed 9", "groups/tones"),
    # Rhythms
    "rhythms-same-values": Run("rhythms.py same_values", "rhythms", packages="mne_connectivity"),
    "rhythms-real": Run("rhythms.py eyes_closed fists", RESTING),
    "rhythms-alpha": Run("rhythms.py alpha", EEGLAB),
    "rhythms-sphere": Run("rhythms.py dics champagne", SAMPLE),
    "rhythms-sphere-peers": Run("rhythms.py peers", SAMPLE),
    "rhythms-contrasts": Run("rhythms.py contrasts", SAMPLE),
    "networks-null": Run("networks.py --pairs 0", HEADS),
    "networks-pair": Run("networks.py --nulls 0", HEADS),
    "networks-strong-pair": Run("networks.py --nulls 0 --share 0.2 --pairs 10", HEADS),
    "networks-envelope": Run("networks.py --nulls 0 --share 0.2 --pairs 10 --coherence 0", HEADS),
    "dics-regions": Run("dics_regions.py", HEADS),
    "group-rhythms-real": Run("groups_rhythms.py arithmetic", "groups/arithmetic"),
    "group-rhythms-false-alarms": Run("groups_rhythms.py false_alarms", "groups/arithmetic"),
    "group-rhythms-planted": Run("groups_rhythms.py planted", HEADS),
    # The papers
    "sekihara-1994": Run("papers.py sekihara-1994"),
    "sekihara-1997": Run("papers.py sekihara-1997"),
    "van-veen-1997": Run("papers.py van-veen-1997"),
    "niijima-ueno": Run("papers.py niijima-ueno"),
    "jun-2006": Run("papers.py jun-2006"),
    "jun-2006-real-noise": Run("papers.py jun-2006 --real-noise", SAMPLE),
    # Speed and memory
    "speed-command": Run("speed.py command", SAMPLE, timed=True),
    "speed-profile": Run("speed.py first_run profile", SAMPLE, timed=True),
    "speed-methods": Run("speed.py methods", SAMPLE, timed=True),
    "speed-beamformers": Run("speed.py dics champagne", SAMPLE, timed=True),
    "speed-preparation": Run("speed.py lead_field template noise", SAMPLE, timed=True),
    "speed-scaling": Run("speed.py rates windows ufo filters", SAMPLE, timed=True),
    "speed-sharing": Run("speed.py sharing", SAMPLE, timed=True),
    "speed-dipole-fit": Run("speed.py dipoles", SAMPLE, timed=True),
    "speed-sampler": Run("sampler.py", SAMPLE, "SESAMEEG_PYTHON", timed=True),
    "speed-cortex": Run("cortex.py speed", CORTEX, timed=True),
    "speed-rhythms": Run("speed.py rhythms", SAMPLE, packages="mne_connectivity", timed=True),
    "speed-group": Run("groups.py speed", "groups/faces", timed=True),
    "speed-designs": Run("groups_designs.py speed", "groups/faces", timed=True),
    "speed-study": Run("study.py", SAMPLE, packages="distributed", timed=True),
    "speed-spikes": Run("spikes.py --memory", HEADS, timed=True),
}
