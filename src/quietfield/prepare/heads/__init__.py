"""The recording's head model, and where it lies."""
