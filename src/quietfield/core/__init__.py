"""The words that every layer shares: sources, estimates and diagnostics."""
