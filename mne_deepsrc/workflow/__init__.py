"""From what a user has to a forward, a covariance and a fit."""
