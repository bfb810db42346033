"""What `bayes` and `dipole-fit` share: posing the model, and answering from its posterior."""
