"""Rhythms by atlas area: one signal for each area, and its power and connectivity."""
