"""How well the sources describe the window, and what makes them doubtful."""

from dataclasses import replace

import numpy as np

from quietfield.base.arrays import Array
from quietfield.core.estimate import Estimate, SourceMap
from quietfield.core.source import Source
from quietfield.core.warning import warn
from quietfield.inference.patches import Extent
from quietfield.methods.dipoles.answer import Answer
from quietfield.methods.dipoles.details import Calibrated, DipoleDetails
from quietfield.methods.dipoles.extent import extents
from quietfield.methods.dipoles.posing import DipoleMethod
from quietfield.methods.linear.minimum_norm import MinimumNorm
from quietfield.methods.subspace.signal import decompose
from quietfield.model.error import SIZES
from quietfield.model.space import SPHERE

MOST_UNEXPLAINED = 1 / 3  # of the response's power
CLOSE_RIVAL = 0.2  # the probability of another explanation that earns a warning


def reviewed(answer: Answer, method: DipoleMethod, own_map: SourceMap | None = None) -> Estimate:
    """Where dipoles do not describe the response, the estimate gets a distributed map too."""
    problem, details = answer.posed.problem, _details(answer)
    _warn(answer, details.calibration, method)
    sources, other_maps = answer.sources, {}
    if not details.dipolar:
        warn("not_dipolar", unexplained=details.unexplained)
    if details.dipolar and (found := extents(answer)):
        pairs = zip(sources, found, strict=True)
        sources = [replace(s, extent=own.area, extent_interval=own.interval) for s, own in pairs]
        other_maps["extent"] = _currents(problem.grid, sources, found)
    if not details.dipolar:
        distributed = MinimumNorm(snr=3).solve(replace(problem, n_sources=0)).map
        assert distributed is not None
        other_maps["distributed"] = replace(distributed, _courses=None, _largest=None)
    eigenvalues = decompose(problem.whitened)[0]
    estimate = Estimate(sources, own_map, eigenvalues, details=details, modelled=answer.modelled)
    return replace(estimate, other_maps=other_maps, fields=answer.fields)


def _currents(grid: Array, sources: list[Source], found: list[Extent]) -> SourceMap:
    values = np.zeros(len(grid))
    for source, each in zip(sources, found, strict=True):
        values[each.nodes] += source.amplitude * each.shares
    return SourceMap("expected current (A·m)", grid, values)


def _details(answer: Answer) -> DipoleDetails:
    posed, fit, unexplained = answer.posed, answer.fit, answer.unexplained
    test, has_error = posed.calibration.maxima, answer.count and posed.model.variances.head.any()
    levels = answer.matched.draws.levels[answer.matched.exact]
    error = float(np.exp(np.log(SIZES[levels, 0]).mean()))
    share = float(posed.model.variances.diffuse_shares(levels).sum(axis=1).mean())
    return DipoleDetails(
        calibration=Calibrated(
            test.can_test,
            test.false_alarm_rate,
            len(test.values),
            test.origin,
            test.threshold if test.can_test else posed.temperature * posed.calibration.even,
        ),
        noise_scale=float(posed.model.courses(fit.sources, fit.level).scale),
        temperature=posed.temperature,
        error_sizes=[error] if has_error else None,
        diffuse_share=share * posed.model.has_diffuse
        if has_error and posed.expected.has_diffuse
        else None,
        unexplained=unexplained,
        dipolar=(unexplained or 0) <= MOST_UNEXPLAINED,
    )


def _warn(answer: Answer, test: Calibrated, method: DipoleMethod) -> None:
    model, rate = answer.posed.model, test.false_alarm_rate
    sources = [source for source in answer.sources if source.site is None]
    if not method.calibrate:
        warn("calibration_off")
    elif not test.calibrated and not answer.posed.problem.noise.guessed:  # that has been said
        warn("not_calibrated", needed=int(np.ceil(1 / rate - 1 - 1e-9)), windows=test.windows)
    failed = sum((source.p_value or 0) > rate for source in sources)
    if failed and len(sources) in (answer.posed.problem.n_sources, method.min_sources):
        warn("sources_not_significant", count=failed, false_alarm_rate=rate)
    is_estimated = answer.posed.problem.n_sources is None
    if is_estimated and method.min_sources < len(sources) == model.prior.most:
        warn("count_at_bound", most=model.prior.most)
    space = model.geometry.space
    if space.kind == SPHERE and any(
        np.linalg.norm(source.position - space.center) > space.shell[1] - 1e-3 for source in sources
    ):
        warn("source_at_edge")
    for rival in answer.explanations[1:]:
        if rival.probability >= CLOSE_RIVAL:
            places = 1e3 * rival.positions
            warn("rival_explanation", probability=rival.probability, positions_mm=places)
