"""Checks and access to MNE that every layer shares."""
