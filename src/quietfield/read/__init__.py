"""Reads files into MNE objects and tables."""
