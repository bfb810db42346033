"""A source for each component of an ICA."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from quietfield.anatomy.atlas import Location, Named
from quietfield.anatomy.places import Place
from quietfield.anatomy.spaces import from_head
from quietfield.api.result import Result
from quietfield.api.sequence import ResultSequence
from quietfield.base.atomic import PathLike
from quietfield.base.compute import computing
from quietfield.base.errors import InputError, option
from quietfield.base.storage import recast
from quietfield.core.warning import collect_diagnostics, silenced, warn
from quietfield.methods.dipoles.component import Component, ComponentDetails, fit_maps
from quietfield.prepare.eyes import judge_of
from quietfield.prepare.heads.choice import HeadLike
from quietfield.prepare.options import Options, among
from quietfield.prepare.pipeline import Prepared
from quietfield.prepare.recordings.recording import wrap
from quietfield.prepare.sensors.channels import rows_of
from quietfield.prepare.setup import pose
from quietfield.read import ica as readers
from quietfield.read.files import quiet_mne
from quietfield.read.tables import write_table
from quietfield.read.types import MontageLike, Trans
from quietfield.results.components import COMPONENT_COLUMNS, NOT_BRAIN, component_rows, details_of
from quietfield.results.folder import PAGE, TABLE, replacing, write_inside
from quietfield.results.privacy import redacted
from quietfield.results.summary import assemble

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEVELS = {"eeg": 1e-6, "mag": 1e-13, "grad": 2e-12}


@dataclass(frozen=True, eq=False, repr=False)
class Components(ResultSequence):
    """The sources of an ICA's components: a sequence of one `Result` each, in the ICA's order.

    Each result's `details` has `residual_variance`, from 0 to 1, and `flag`, which is `eye`,
    `outside` (the brain) or None. A flagged component keeps its best dipole, but is given no
    anatomical area. `warnings` are those that concern all components.
    """

    warnings: list[str]

    def __repr__(self) -> str:
        return f"<Sources of {len(self)} components>"

    def table(self) -> list[dict[str, Any]]:
        """A row for each dipole.

        `component` is numbered as where the ICA was made: from 1 in EEGLAB, and from 0 in MNE.
        """
        return component_rows(self.results)

    def plot_summary(self, columns: int = 2) -> Figure:
        """Plot a figure for a paper: the brain components' dipoles, and the first few maps.

        It is 180 mm wide for two of a journal's `columns`, or 85 mm for one.
        """
        from quietfield.report import summary

        return summary.figure(summary.of_components(self.results), columns)

    def save(
        self,
        folder: PathLike,
        *,
        overwrite: bool = False,
        report: bool = True,
        figure: bool = False,
    ) -> None:
        """Write the table, the page, and a result folder for each component.

        `figure` also writes the summary figure, in both widths, as PDF and PNG.
        """
        with replacing(folder, overwrite) as draft:
            inside = {f"component-{details_of(each).component:03}": each for each in self}
            write_inside(inside, draft)
            shown = redacted(self, draft)
            write_table(draft / TABLE, COMPONENT_COLUMNS, shown.table())
            if report:
                from quietfield.report.components_page import render

                page = render(shown.results, shown.warnings)
                (draft / PAGE).write_text(page, encoding="utf-8")
            if figure:
                from quietfield.report import summary

                summary.write(summary.of_components(shown.results), draft)


def localize_components(
    ica: mne.preprocessing.ICA | PathLike,
    *,
    head: HeadLike = None,
    n_sources: int | None = None,
    channels: str | Sequence[str] | None = None,
    spacing: float = 0.005,
    trans: Trans = None,
    montage: MontageLike = None,
    subject: str | None = None,
    subjects_dir: PathLike | None = None,
    exact_head: bool = False,
    source_space: str = "volume",
    atlas: PathLike | None = None,
) -> Components:
    """Fit one dipole, or a left-right symmetric pair, to the topography of each ICA component.

    All sensors have the same weight. The keywords that are not listed here mean what they do in
    `localize`.

    Args:
        ica: An `mne.preprocessing.ICA`, its file, or an EEGLAB data set that contains an ICA.
        n_sources: 1 gives every component one dipole. By default a pair is used where it leaves far
            less of the topography unexplained.

    Returns:
        One result for each component.
    """
    options = among(locals()) | {"n_sources": None}
    if n_sources not in (None, 1):
        name = option("sources", python="n_sources")
        raise InputError(f"A component has one dipole or a pair. Leave out {name}, or give 1.")
    with collect_diagnostics() as diagnostics, computing():
        maps = _maps(ica)
        # Each map is tested for eye activity, and such a map is flagged but not removed.
        prepared = Prepared.of(*_stand_in(maps.info, options), [Component()])
        setup, signal = prepared.setup, prepared.signal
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
            details = replace(details, component=maps.first_number + number)
            details = replace(details, flag="eye") if is_eye else details
            with silenced(), collect_diagnostics() as own:
                own.update(diagnostics)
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
            results.append(recast(found, Result, _cortex=None, _filters=None))
    return Components(results, list(diagnostics))


def _maps(ica: object) -> readers.Maps:
    if isinstance(ica, str | os.PathLike):
        return readers.read_maps(Path(ica))
    if isinstance(ica, mne.preprocessing.ICA):
        return readers.of_mne(ica)
    raise InputError(f"Give MNE's ICA, or the path of a file with one, not {type(ica).__name__}.")


def _stand_in(info: mne.Info, options: dict[str, Any]) -> tuple[Any, Options]:
    """White noise on the ICA's sensors, from which the head model and the weights are prepared.

    The maps themselves are not time samples, and would mislead the checks of rank and channels.
    """
    levels = np.array([_LEVELS.get(kind, 1.0) for kind in info.get_channel_types()])
    noise = np.random.default_rng(0).standard_normal((len(levels), 2 * len(levels)))
    with quiet_mne():
        data, cov = mne.EvokedArray(levels[:, None] * noise, info), mne.make_ad_hoc_cov(info)
    return wrap(data), Options(window=(None, None), noise=cov, baseline=None, **options)
