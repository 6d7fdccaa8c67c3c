"""Random sampling, offline and in real time."""
