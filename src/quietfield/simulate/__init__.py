"""Simulates known sources and noise, on your own sensors or on the arrays of published papers."""

from quietfield.simulate.arrays import SensorArray, paper_array
from quietfield.simulate.examples import example
from quietfield.simulate.noise import brain_noise, external_noise, sensor_noise, snr
from quietfield.simulate.sources import Dipole, add_sources, field, gabor, rotating

__all__ = [
    "Dipole", "SensorArray", "add_sources", "brain_noise", "example", "external_noise", "field",
    "gabor", "paper_array", "rotating", "sensor_noise", "snr",
]  # fmt: skip
