"""Stores each run's sensors, so that the filters of joined runs can be applied to any of them."""

from dataclasses import dataclass, field

import numpy as np

from quietfield.base.arrays import Array
from quietfield.prepare.recordings.recording import Recording
from quietfield.prepare.sensors.channels import rows_of
from quietfield.prepare.setup import Setup
from quietfield.results.layout import Layout, foreign_projectors, lacking_channels

SAME_PLACE = 0.0005  # metres
PROBE = 256  # samples


@dataclass(frozen=True, eq=False)
class RunSensors:
    """One run's sensors. `mapping` (common channels, own channels) is applied to its data."""

    ch_names: tuple[str, ...]
    compensation: int | None
    layout: Layout
    mapping: Array = field(repr=False)


@dataclass(frozen=True, eq=False)
class Runs:
    """The sensors of all runs. `whitener` is that of the joint noise, on the common channels."""

    sensors: list[RunSensors]
    whitener: Array = field(repr=False)

    @classmethod
    def of(cls, setup: Setup) -> "Runs | None":
        sensors = [
            RunSensors(
                tuple(run.setup.names),
                run.setup.noise.origin.compensation,
                Layout.of(run.setup.recording.info, run.setup.names),
                run.mapping,
            )
            for run in setup.runs
        ]
        return cls(sensors, setup.noise.whitener) if sensors else None

    def like(self, recording: Recording) -> RunSensors:
        """The run with a recording's channels, the nearest head position and the same projectors.

        If several runs qualify, the one whose mapping gives the least whitened power is chosen,
        because an unmarked broken channel adds power to every mapping that uses it.
        """
        info, runs = recording.info, self.sensors
        lacking = [len(lacking_channels(info, run.ch_names)) for run in runs]
        if min(lacking):
            return runs[int(np.argmin(lacking))]
        runs = [run for run, count in zip(runs, lacking, strict=True) if not count]
        apart = [run.layout.distance(Layout.of(info, run.ch_names)) for run in runs]
        runs = [run for run, own in zip(runs, apart, strict=True) if own <= min(apart) + SAME_PLACE]

        def mismatch(run: RunSensors) -> tuple[int, float]:
            start, stop = next(iter(recording.good), (0, recording.n_times))
            values = recording.fetch(
                rows_of(info, run.ch_names), start, min(stop, start + PROBE), 0
            )
            power = np.var(self.whitener @ run.mapping @ values[0], axis=1).sum()
            foreign = foreign_projectors(info, run.ch_names, run.mapping)
            return len(foreign), float(np.nan_to_num(power, nan=np.inf))

        return runs[0] if len(runs) == 1 else min(runs, key=mismatch)
