"""Warnings about the noise and its model."""

from quietfield.base.errors import option
from quietfield.report.diagnostics.catalogue import bands, wording


@wording
def window_overlaps_noise() -> str:
    return (
        "The window overlaps the noise window, so the signal is partly treated as noise. Choose "
        "times that do not overlap."
    )


@wording
def noise_guessed() -> str:
    given = option("noise_window", python="noise=")
    return (
        "No noise was measured. It is assumed to be white, at a level guessed from the data, so "
        "the result is not calibrated: sources have no p-value and may be background activity, and "
        f"their regions may be too small. If any stretch is free of the signal, give {given}."
    )


@wording
def noise_model_other_rank(model_rank: int, data_rank: int) -> str:
    return (
        f"The noise model has rank {model_rank} and the data rank {data_rank}. Only the dimensions "
        "that they share are used. Process the noise and the data alike."
    )


@wording
def noise_filtered(band_hz: list[float], what: str) -> str:
    return f"The noise was filtered to {bands([band_hz])}, to match {what}."


@wording
def noise_resampled(from_hz: float, to_hz: float, what: str) -> str:
    return f"The noise was resampled from {from_hz:g} to {to_hz:g} Hz, to match {what}."


@wording
def noise_band_narrower(noise_hz: list[float], data_hz: list[float], what: str) -> str:
    return (
        f"The noise has a narrower band ({bands([noise_hz])}) than {what} ({bands([data_hz])}), so "
        "it is underestimated. Filter both alike."
    )


@wording
def noise_model_other_band(model_hz: list[float], data_hz: list[float]) -> str:
    return (
        f"The noise model is for the band {bands([model_hz])}, and the data's filter is "
        f"{bands([data_hz])}. Filter both alike, and fit the noise model again."
    )


@wording
def baseline_unlike_noise(ratio: float) -> str:
    return (
        f"The baseline has {ratio:.2g} times the power that the noise model expects. Check that "
        "noise and data share their filter and units, and the number of averaged trials. An empty "
        "room lacks the brain's own background."
    )


@wording
def noise_other_rank(noise_rank: int, data_rank: int, shared: int) -> str:
    return (
        f"The noise has rank {noise_rank} and the data rank {data_rank}. Only the {shared} "
        "dimensions that they share are used. Process both alike."
    )


@wording
def noise_artefacts_left_out(share: float) -> str:
    return (
        f"{share:.0%} of the noise contains blinks, jumps or similar artefacts, and was left out."
    )


@wording
def noise_model_falls_back(samples: int, most: int, unbroken: int) -> str:
    needs = (
        f"a window of at most {most} samples, not {samples}"
        if samples > most
        else (
            f"{samples} unbroken samples of noise, as many as the window, but there are only "
            f"{unbroken}"
        )
    )
    return (
        "The noise model falls back to a spatial one, and ignores correlation in time: a temporal "
        f"model needs {needs}."
    )


@wording
def noise_temporal_unused(method: str, model: str) -> str:
    return f"{method} uses only the spatial part of the {model} noise model."


@wording
def covariance_not_filtered() -> str:
    return (
        "A noise covariance cannot be filtered along with the data. Make sure that it was computed "
        "from data filtered to the same band."
    )


@wording
def noise_from_empty_room() -> str:
    return (
        "The noise is estimated from the matching empty room recording, which lacks the brain's "
        "own background activity."
    )
