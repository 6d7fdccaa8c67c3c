"""The evidence search: which few sources explain the data, and whether any is deep."""
