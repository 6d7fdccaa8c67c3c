"""Dipoles with confidence ellipsoids."""
