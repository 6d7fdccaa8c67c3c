"""Multiple sparse priors, and the comparison of models."""
