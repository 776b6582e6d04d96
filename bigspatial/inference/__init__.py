"""Optimisers, priors and MCMC. They know no model."""
