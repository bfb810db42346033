"""The types that every layer shares: sources, estimates and diagnostics."""
