"""Forward simulation under a given policy, and its result."""
