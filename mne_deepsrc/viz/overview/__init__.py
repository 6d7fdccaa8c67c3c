"""Figures of a hierarchical fit as a whole: in the brain, at the sensors and over time."""
