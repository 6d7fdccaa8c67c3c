"""The fit that a user gets, with its summary and table."""
