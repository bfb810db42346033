"""The public functions, and the public classes' methods for saving, plotting and exporting."""
