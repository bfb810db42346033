"""Warnings about what a method found."""

from quietfield.base.errors import in_python, option
from quietfield.report.diagnostics.catalogue import bands, wording


@wording
def pattern_not_dipolar() -> str:
    return (
        "The field pattern that varies with a source's time course is not that of one dipole, so "
        "the source's position is doubtful. Coherent sources cancel in a beamformer."
    )


@wording
def activity_cancels(ratio: float, frequency_hz: float | None) -> str:
    what = "activity" if frequency_hz is None else f"a rhythm near {frequency_hz:.3g} Hz"
    dics = option("method", "dics", "qf.Dics(band=(low, high))")
    return (
        f"The trials contain {what} with {ratio:.0f} times the noise's power, which cancels in "
        f"their average because its phase varies from trial to trial. To localize it, use {dics}."
    )


@wording
def activity_index_low(index: float) -> str:
    return (
        f"A peak of the activity index is only {index:.2f} times the index of noise alone, so its "
        "position is doubtful. Correlated sources cancel in a beamformer: try bayes."
    )


@wording
def covariance_few_samples(independent: float, rank: int, of_trials: bool) -> str:
    return (
        f"The data covariance has about {independent:.0f} independent samples for a rank of "
        f"{rank}; it needs {2 * rank} or more. The spatial filters therefore depend on "
        f"regularisation, and have a lower resolution. Give {'more' if of_trials else 'single'} "
        "trials or a longer window."
    )


@wording
def filters_from_average() -> str:
    return (
        "The response is too weak to show in single trials, so the spatial filters are computed "
        "from the average. They therefore depend on regularisation, and have a lower resolution."
    )


@wording
def response_hidden_in_trials() -> str:
    remedy = in_python("Lcmv(covariance='average') or ")
    return (
        "A response that is clear in the average is too weak to show in single trials, so the "
        f"beamformer may misplace it. Try {remedy}bayes."
    )


@wording
def peak_outside_head() -> str:
    return (
        "One peak lies at the brain's edge, far from every sensor. It was attributed to the heart "
        "or another source outside the head, and is not counted."
    )


@wording
def count_capped(most: int) -> str:
    number = option("sources", python="n_sources=")
    return (
        f"The count of sources is limited to {most} sources, and more may stand above the noise. "
        f"The noise estimate may not match the data. Set the number with {number}."
    )


@wording
def fewer_sources_than_asked(found: int, asked: int) -> str:
    return f"Only {found} of the {asked} sources that were asked for could be told apart."


@wording
def map_of_noise() -> str:
    return (
        "The data are no stronger than the noise, so the χ² rule cannot choose the regularisation. "
        "The map shows only noise."
    )


@wording
def peaks_biased_in_depth(kind: str) -> str:
    return (
        f"Peaks of the {kind} map are biased in depth. For positions, use "
        f"{in_python('sLORETA or ')}bayes."
    )


@wording
def no_sample_accepted(min_gof: float, best: float) -> str:
    return (
        f"No sample reaches a goodness of fit of {min_gof:g}; the best has {best:.2f}. Lower "
        "min_gof."
    )


@wording
def several_sources_one_dipole() -> str:
    return (
        "The data contain more than one source. Where they overlap in time, a single fitted dipole "
        "is misplaced: try bayes."
    )


@wording
def too_few_peaks(found: int, wanted: int) -> str:
    return f"The map has only {found} distinct peaks for {wanted} sources. Try rap-music."


@wording
def subspace_fits_poorly(count: int, squared_correlation: float) -> str:
    return (
        f"{count} of the sources fit the signal subspace poorly (squared correlation "
        f"{squared_correlation:.2f}), so their positions are doubtful. There may be fewer sources, "
        "or they may be correlated: try dipole-fit or bayes."
    )


@wording
def band_blurred(what: str, length_ms: float, band_hz: list[float]) -> str:
    low, high = band_hz
    return (
        f"Each stretch of {what} lasts {length_ms:.0f} ms, so the band is blurred to "
        f"{(low + high) / 2:g} ± {1000.0 / length_ms:.2g} Hz. Stretches of "
        f"{2000.0 / (high - low):.0f} ms would resolve it."
    )


@wording
def compared_with_other_bands(bands_hz: list[list[float]]) -> str:
    return (
        f"No noise was given, so the band is compared with {bands(bands_hz)}, and a slope of the "
        "spectrum may be mistaken for a rhythm. To test a change, give a baseline, "
        f"{option('noise')} or {option('minus')}."
    )


@wording
def noise_spectrum_flat() -> str:
    return (
        "The noise estimate has no samples, so its spectrum is assumed to be flat, and any "
        "background activity in the band will appear as a source. To test sources, give a baseline "
        "or a recording of noise."
    )


@wording
def components_capped(count: int, most: int) -> str:
    return (
        f"{count} components stand above the noise; only the {most} strongest are localized as "
        "sources. The noise model may not match the data. Set the number of sources."
    )


@wording
def cumulants_few_samples(independent: float, needed: int) -> str:
    return (
        f"ufo-music has only about {independent:.0f} independent samples, and cumulants need "
        f"{needed} or more. Give single trials or a longer window."
    )


@wording
def components_gaussian(found: int, wanted: int) -> str:
    return (
        f"Only {found} components are clearly not Gaussian, so {wanted - found} of the sources may "
        "be noise."
    )


@wording
def cumulant_components_capped(count: int, most: int) -> str:
    return (
        f"{count} components count as sources; only the {most} strongest are localized. Set the "
        "number of sources."
    )


@wording
def source_too_strong(amplitude_nam: float) -> str:
    return (
        f"A source of {amplitude_nam:.3g} nAm is stronger than brain activity can be. Check the "
        "units, and whether it is an artefact."
    )


@wording
def eyes(share: float, upward: bool, sideways: bool) -> str:
    kinds = ["a blink or an upward movement"] * upward + ["a sideways movement"] * sideways
    return (
        f"The eyes account for {share:.0%} of the analysed data's power, with the field of "
        f"{' and '.join(kinds)}. That field pattern is attributed to the eyes, and the brain's "
        "activity is estimated without it. To treat it like any other field, give "
        f"{option('artifacts', 'none', 'artifacts=None')}."
    )


@wording
def component_not_brain(flag: str) -> str:
    if flag == "eye":
        return (
            "The eyes fit this component better than any dipole in the brain, so it is given no "
            "anatomical area."
        )
    return (
        "This component's dipole is pressed against the skull, so its source lies outside the "
        "brain, as with a muscle or a bad channel. It is given no anatomical area."
    )


@wording
def band_partly_filtered(band_hz: list[float], passband_hz: list[float]) -> str:
    return (
        f"Much of the band, {bands([band_hz])}, lies outside the passband of the data's filter, "
        f"{bands([passband_hz])}. The sources' power comes from the rest of the band."
    )


@wording
def rhythm_widespread(merged: int, is_diffuse: bool) -> str:
    facts = [f"{merged} further peak{'s' * (merged > 1)} had to be merged into the sources"] * bool(
        merged
    )
    facts += ["a smaller change remains over much of the brain"] * is_diffuse
    return (
        f"The change of power is widespread: {', and '.join(facts)}. Each source is the peak of a "
        "wider region, so see the map for that region's extent."
    )
