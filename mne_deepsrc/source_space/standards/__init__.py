"""Conventions of other programs: standard spaces, and the labels of FreeSurfer."""
