"""Chooses and fits the noise model that samples or a covariance support best."""

from collections.abc import Callable, Iterable, Sequence
from contextvars import copy_context
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from quietfield.base.arrays import Array, digest
from quietfield.base.errors import InputError, listing, log, option
from quietfield.base.limits import MAX_TEMPORAL_SAMPLES
from quietfield.core.reuse import reusable, reused
from quietfield.core.warning import warn
from quietfield.noise.model import HeldOut, NoiseModel
from quietfield.noise.rank import Scatter, Subspace, find_subspace
from quietfield.noise.samples import Samples, Screen, Stream
from quietfield.noise.short import SHORT, from_short
from quietfield.noise.spatial import assumed_shrinkage, components, diagonal, spatial, white
from quietfield.noise.validation import SPATIAL, TEMPORAL, Validation, estimate, regularized

NAMES = ("auto", *SPATIAL, *TEMPORAL)
FEWEST_SAMPLES = 10
MOST_PAIR_VALUES = 20_000_000  # rank × times² of multi-pair, of which the folds hold many copies
MOST_HELD_OUT = 240  # windows
_TOO_SHORT = (
    f"Under {SHORT:g} s of noise cannot show its own pattern, so it is blended with the pattern "
    "that random dipoles in this head give."
)


@dataclass(frozen=True, eq=False)
class Request:
    """What model to fit. `projected` (channels, n) are directions to leave out.

    `data` gives the data's rank. `background` gives the covariance of random dipoles in the head,
    if that is known. `lag` is the time from the baseline to the window, divided by the baseline's
    length. `few_trials` says that the noise is the baselines of a few trials.
    """

    name: str
    n_times: int
    types: Array
    projected: Array
    data: Scatter | None = None
    spatial_only: bool = False
    background: Callable[[], Array] | None = None
    lag: float = 1.0
    few_trials: bool = False


def fit(samples: Samples, survey: list[Array], sfreq: float, request: Request) -> NoiseModel:
    """Choose on `survey`, which is all of `samples` or a spread of them, and fit on all.

    The list is emptied as it is cleaned, so that the noise is not held twice.
    """
    require_samples(sum(samples.lengths))
    screen = Screen.learn(survey, sfreq)
    n_pieces, n_surveyed = len(survey), sum(piece.shape[1] for piece in survey)
    clean = [stretch for _ in range(n_pieces) for stretch in screen(survey.pop(0))]
    lengths = [stretch.shape[1] for stretch in clean]
    require_samples(sum(lengths))
    kept = sum(lengths) / n_surveyed
    if kept < 0.8:
        warn("noise_artefacts_left_out", share=1 - kept)
    space = find_subspace(Scatter.of(clean), request.data, request.types, request.projected)
    clean = [space.confine(stretch) for stretch in clean]
    is_open = request.name == "auto" and not request.spatial_only
    is_open &= request.n_times <= MAX_TEMPORAL_SAMPLES
    if is_open and request.background is not None and sum(samples.lengths) < SHORT * sfreq:
        model = from_short(clean, space, request.n_times, request.background(), request.lag)
        origin = replace(model.origin, n_samples=sum(lengths))
        return replace(model, n_times=request.n_times, reason=_TOO_SHORT, origin=origin)
    whole = n_pieces == len(samples.lengths)
    share = sum(samples.lengths) / n_surveyed

    names = _candidates(request, lengths, share, space.rank)
    n_samples = round(sum(lengths) * share)
    digests: dict[int, str] = {}  # of the pieces beyond the survey, as the fit reads them

    def reread(number: int) -> list[Array]:
        piece = samples.read(number)
        if number not in digests:
            digests[number] = digest(piece)
        return [space.confine(stretch) for stretch in screen(piece)]

    def chosen() -> tuple[NoiseModel, dict[int, str]]:
        log.info("Fitting the noise: %s", listing(names))
        every = clean if whole else Stream(range(len(samples.lengths)), reread, n_samples)
        model = _best(names, clean, every, space, request)
        return replace(model, origin=replace(model.origin, n_samples=n_samples)), digests

    def is_unchanged(kept: tuple[NoiseModel, dict[int, str]]) -> bool:
        return all(digest(samples.read(number)) == own for number, own in kept[1].items())

    settings = names, request.n_times, request.few_trials, request.spatial_only
    inputs = settings, clean, space, screen, [*samples.lengths], whole, n_samples
    model = reused("noise model", inputs, chosen, at_once=True, is_valid=is_unchanged)[0]
    return replace(  # with its own copy of all that a caller might change
        model,
        whitener=model.whitener.copy("K"),
        temporal=None if model.temporal is None else model.temporal.copy("K"),
        scores=dict(model.scores),
        settings=dict(model.settings),
        calibrations={},
    )


def _best(
    names: list[str], survey: list[Array], every: Iterable[Array], space: Subspace, request: Request
) -> NoiseModel:
    """The model that predicts the `survey` best, fitted to `every` stretch."""
    validation = Validation(survey, space, request.n_times, request.few_trials)
    name, behind = validation.race(names)
    shrinkage, fitted = validation.shrinkage_of(name), list[NoiseModel]()

    def fit_on_all() -> None:
        fitted.append(estimate(name, every, space, request.n_times, shrinkage))

    beside = partial(copy_context().run, fit_on_all)  # it may read the recording, and warn
    best, model = validation.candidates([name], beside=[beside])[name], fitted[0]
    scores = {other: best.score - gap for other, gap in behind.items()}
    return replace(
        regularized(model, best.regularization),
        n_times=request.n_times,
        reason=_reason(name, scores, request),
        scores=scores,
        settings=asdict(shrinkage) | best.regularization,
        held_out=tuple(_thinned(part, len(best.held_out)) for part in best.held_out),
    )


def from_covariance(scatter: Scatter, request: Request, n_samples: int) -> NoiseModel:
    if request.name in TEMPORAL:
        raise InputError(
            f"The {request.name} model needs samples of noise, and a covariance has none. Give a "
            f"recording of noise, or choose one of: {listing(SPATIAL)}."
        )
    space = find_subspace(scatter, request.data, request.types, request.projected)
    matrix = space.confine(space.confine(scatter.matrix).T)
    if request.name in ("white", "diagonal"):
        model = (white if request.name == "white" else diagonal)(np.diag(matrix), space)
    else:
        values, rows = reusable(components)(matrix, space)
        shrinkage = assumed_shrinkage(values, n_samples)
        model = replace(spatial(values, rows, shrinkage), settings=asdict(shrinkage))
    reason = "A covariance has no temporal part." if request.name == "auto" else "It was asked for."
    return replace(model, reason=reason, origin=replace(model.origin, n_samples=n_samples))


def unmeasured(data: Sequence[Array], request: Request) -> NoiseModel:
    """White noise, when there are no samples. Its level is that of the data's weak components."""
    joined = np.hstack(data)
    scatter = Scatter(joined @ joined.T / joined.shape[1], 0)
    space = find_subspace(scatter, request.data, request.types, request.projected)
    variances = np.empty(len(joined))
    confined = space.confine(joined)
    for kind in np.unique(request.types):
        own = confined[request.types == kind]
        values = np.linalg.svd(own, compute_uv=False)[: space.rank] ** 2
        level = np.median(values) / max(own.shape) if len(values) > 4 else 0.1 * np.mean(own**2)
        variances[request.types == kind] = max(level, 1e-8 * np.mean(own**2))
    return replace(white(variances, space), reason="No noise was measured.", guessed=True)


def require_samples(count: int) -> None:
    if count < FEWEST_SAMPLES:
        window = option("noise_window", python="noise=(tmin, tmax)")
        raise InputError(
            f"The noise has {count} usable sample{'s' * (count != 1)}, and a model needs "
            f"{FEWEST_SAMPLES} or more. Give a longer baseline, a noise window ({window}), a noise "
            f"recording or a covariance ({option('noise')}), or {option('noise_model', 'white')}."
        )


def shortfall(name: str, lengths: Sequence[int], share: float, n_times: int, rank: int) -> str:
    """What the model needs beyond noise of these unbroken lengths, in words, or nothing."""
    if name in SPATIAL:
        return ""
    if n_times > MAX_TEMPORAL_SAMPLES:
        return f"a window of at most {MAX_TEMPORAL_SAMPLES} samples, not {n_times}"
    if max(lengths) < n_times:
        return f"{n_times} unbroken samples of noise, as many as the window, and has {max(lengths)}"
    if name == "multi-pair" and rank * n_times**2 > MOST_PAIR_VALUES:
        return f"a window of at most {int(np.sqrt(MOST_PAIR_VALUES / rank))} samples at this rank"
    wanted = {
        "kronecker": max(8, 2 * rank / n_times, 2 * n_times / rank),
        "multi-pair": max(8, 2 * rank / n_times, n_times / 2),
    }.get(name, 0)
    need, have = int(np.ceil(wanted)), int(share * sum(n // n_times for n in lengths))
    if have < need:
        return f"{need} windows of {n_times} samples ({need * n_times} in all), and has {have}"
    return ""


def _candidates(request: Request, lengths: Sequence[int], share: float, rank: int) -> list[str]:
    lacks = {name: shortfall(name, lengths, share, request.n_times, rank) for name in NAMES[1:]}
    supported = [name for name, lack in lacks.items() if not lack]
    if request.name != "auto":
        if lacks[request.name]:
            raise InputError(
                f"The {request.name} model needs {lacks[request.name]}. Give more noise, shorten "
                f"the window, or choose one of: auto, {listing(supported)}."
            )
        return [request.name]
    if request.spatial_only or request.n_times == 1:
        return list(SPATIAL)
    if lacks["toeplitz"]:
        warn(
            "noise_model_falls_back",
            samples=request.n_times,
            most=MAX_TEMPORAL_SAMPLES,
            unbroken=max(lengths),
        )
    return supported


def _reason(name: str, scores: dict[str, float], request: Request) -> str:
    if len(scores) == 1:
        return "It was asked for."
    second = max((other for other in scores if other != name), key=scores.__getitem__)
    among = "spatial models" if request.spatial_only else "models that this much noise supports"
    if scores[name] < scores[second]:
        return (
            f"Of the {len(scores)} {among}, it predicts held-out noise about as well as the best, "
            f"{second}, and it keeps each component's own spectrum."
        )
    return f"Of the {len(scores)} {among}, it predicts held-out noise best, ahead of {second}."


def _thinned(part: HeldOut, folds: int) -> HeldOut:
    count = min(len(part.windows), MOST_HELD_OUT // folds)
    chosen = np.linspace(0, len(part.windows) - 1, count).astype(int)
    return HeldOut(part.model, part.windows[chosen])
