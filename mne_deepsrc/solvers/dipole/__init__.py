"""Dipole fits and their confidence regions."""
