"""The model of `bayes` and `dipole-fit`: a prior on sources, and the likelihood of a window."""
