"""Linear estimates: minimum norms, beamformers and Champagne."""
