"""Noise models: one type, the estimators that return it, and the choice among them."""
