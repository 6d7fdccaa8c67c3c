"""Spatial filters on random subsets of the source space."""
