"""The evidence search: which few sources explain the data, and whether any is deep.

Equation numbers are those of the manual's page on the evidence search. Throughout, a *map* is a
whitened field pattern of the data, a *candidate* is a place that could be active, and a *source* is
a candidate in a map's model.
"""
