"""The model of a few fixed dipoles with smooth time courses, behind `bayes` and `dipole-fit`."""
