"""Methods that scan for dipoles whose fields lie in a signal subspace: the forms of MUSIC."""
