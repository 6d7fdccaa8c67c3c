"""Results of any method as images for other programs."""
