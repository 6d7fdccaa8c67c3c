"""Restricted maximum likelihood for multiple sparse priors."""
