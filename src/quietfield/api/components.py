"""A source for each component of an ICA."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, overload

import mne
import numpy as np

from quietfield.anatomy.atlas import Location, Named
from quietfield.anatomy.places import Place
from quietfield.anatomy.spaces import from_head
from quietfield.api.result import Result
from quietfield.base.atomic import PathLike
from quietfield.base.compute import computing
from quietfield.base.errors import InputError, option
from quietfield.base.storage import recast
from quietfield.core.doubts import collect_doubts, silenced, warn
from quietfield.methods.component import Component, ComponentDetails, fit_maps
from quietfield.prepare.eyes import judge_of
from quietfield.prepare.options import FOR_COMPONENTS, Options
from quietfield.prepare.recordings.recording import wrap
from quietfield.prepare.sensors.channels import rows_of
from quietfield.prepare.setup import pose, prepare
from quietfield.read import ica as readers
from quietfield.read.files import quiet_mne
from quietfield.read.tables import write_table
from quietfield.results import folder
from quietfield.results.components import COMPONENT_COLUMNS, NOT_BRAIN, component_rows
from quietfield.results.privacy import redacted
from quietfield.results.summary import assemble

_LEVELS = {"eeg": 1e-6, "mag": 1e-13, "grad": 2e-12}


@dataclass(frozen=True, eq=False, repr=False)
class Components(Sequence[Result]):
    """One result for each component, in the ICA's order. `warnings` concern them all.

    A result's `details` has its `residual_variance`, from 0 to 1, and its `flag`: `eye`, `outside`
    the brain, or None. A flagged component keeps its best dipole, but gets no area of the brain.
    """

    results: list[Result]
    warnings: list[str]

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> list[Result]: ...
    def __getitem__(self, index: int | slice) -> Result | list[Result]:
        return self.results[index]

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[Result]:
        return iter(self.results)

    def places(self) -> list[list[Place]]:
        """For each component, the places of its one or two dipoles."""
        return [result.places() for result in self.results]

    def __repr__(self) -> str:
        return f"<Sources of {len(self)} components>"

    def table(self) -> list[dict[str, Any]]:
        """A row for each dipole. Components count from 0, as in MNE; EEGLAB's count from 1."""
        return component_rows(self.results)

    def save(self, out: PathLike, *, overwrite: bool = False, report: bool = True) -> None:
        """Write the table, the page, and a result folder for each component."""
        with folder.replacing(out, overwrite) as draft:
            folder.write_inside({f"component-{n:03}": each for n, each in enumerate(self)}, draft)
            shown = redacted(self, draft)
            write_table(draft / folder.TABLE, COMPONENT_COLUMNS, shown.table())
            if report:
                from quietfield.report.lists import render_components

                page = render_components(shown.results, shown.warnings)
                (draft / folder.PAGE).write_text(page, encoding="utf-8")


def localize_components(
    ica: mne.preprocessing.ICA | PathLike, *, n_sources: int | None = None, **options: Any
) -> Components:
    """Fit one dipole or a mirror pair to each component's map, with all sensors weighing alike.

    Args:
        ica: MNE's ICA or its file, or an EEGLAB data set that holds one.
        n_sources: 1 gives every component one dipole. By default a pair is taken where it leaves
            far less of the map.
        options: Those of `localize` for the sensors and the head: `channels`, `head`, `montage`,
            `trans`, `subject`, `subjects_dir`, `spacing`, `source_space`, `atlas`, `exact_head`.
    """
    if unknown := sorted(set(options) - set(FOR_COMPONENTS)):
        raise TypeError(f"localize_components() got an unexpected keyword argument {unknown[0]!r}")
    if n_sources not in (None, 1):
        name = option("sources", python="n_sources")
        raise InputError(f"A component has one dipole or a pair. Leave out {name}, or give 1.")
    with collect_doubts() as doubts, computing():
        maps = _maps(ica)
        setup, signal = prepare(*_stand_in(maps.info, options), [Component()])
        values = maps.values[rows_of(maps.info, setup.names)]
        if not np.isfinite(values).all() or not (setup.noise.whitener @ values).any(axis=0).all():
            raise InputError(
                "A component's map is NaN or zero on these channels. Fit the ICA again."
            )
        whole = replace(pose(setup, signal), data=values, times=np.arange(values.shape[1]))
        to_mni = from_head(setup.frames, "mni")
        mirror = np.linalg.solve(to_mni, np.diag([-1.0, 1, 1, 1]) @ to_mni)[:3]
        estimates, judge = fit_maps(whole, None if n_sources else mirror), judge_of(setup)
        eyes = (
            [False] * len(estimates) if judge is None else judge.are_eyes((judge.rows @ values).T)
        )
        results = []
        for number, (estimate, is_eye) in enumerate(zip(estimates, eyes, strict=True)):
            details, data, at = estimate.details, values[:, [number]], np.zeros(1)
            assert isinstance(details, ComponentDetails)
            details = replace(details, flag="eye") if is_eye else details
            with silenced(), collect_doubts() as own:
                own.update(doubts)
                if details.flag:
                    warn("component_not_brain", flag=details.flag)
                found = assemble(
                    Component(), replace(estimate, details=details),
                    replace(whole, data=data, times=at), setup,
                    replace(signal, context=data, context_times=at), own,
                )  # fmt: skip
            if details.flag:
                name = NOT_BRAIN[details.flag]
                places = [Location([(name, 1.0)], 0.0, Place(name, None, []))] * len(found.sources)
                found = replace(found, _named=Named(found._atlas, False, places))
            results.append(recast(found, Result, _cortex=None))
    return Components(results, list(doubts))


def _maps(ica: object) -> readers.Maps:
    if isinstance(ica, str | os.PathLike):
        return readers.read_maps(Path(ica))
    if isinstance(ica, mne.preprocessing.ICA):
        return readers.of_mne(ica)
    raise InputError(f"Give MNE's ICA, or the path of a file with one, not {type(ica).__name__}.")


def _stand_in(info: mne.Info, options: dict[str, Any]) -> tuple[Any, Options]:
    """Maps are no samples, and would mislead the checks of rank and channels. So the head and the
    weights are prepared for white noise on the same sensors."""
    levels = np.array([_LEVELS.get(kind, 1.0) for kind in info.get_channel_types()])
    noise = np.random.default_rng(0).standard_normal((len(levels), 2 * len(levels)))
    with quiet_mne():
        data, cov = mne.EvokedArray(levels[:, None] * noise, info), mne.make_ad_hoc_cov(info)
    return wrap(data), Options(window=(None, None), noise=cov, baseline=None, **options)
