"""Group analysis: a test over people, their shared sources, and maps. Positions are in MNI152."""
