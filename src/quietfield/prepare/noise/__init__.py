"""From the noise that the user gives to a noise model."""
