"""The head that stands in for a missing MRI."""
