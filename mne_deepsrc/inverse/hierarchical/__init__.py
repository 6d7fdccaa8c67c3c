"""The evidence search and the published pursuit."""
