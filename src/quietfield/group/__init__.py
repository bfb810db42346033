"""Many people's responses to a test, shared sources and maps. Places are in MNI152."""
