"""Bayesian multi-dipole analysis by reversible-jump MCMC (Jun 2006, section 3)."""
