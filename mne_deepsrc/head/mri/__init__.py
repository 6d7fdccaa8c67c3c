"""A subject from a bare T1: the template, registered to the person."""
