"""Turns MNE objects and options into a `Problem`: channels, trials, signal, noise and head."""
