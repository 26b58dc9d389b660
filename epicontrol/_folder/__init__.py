"""Results folders: each holds one run, whole, and no file in it is lost unless epicontrol wrote it."""
