"""Gaussian computations on plain arrays. Each of `models` lists its paper's equations.

vecchia/        NNGP's conditional and kriging, which BORA-GP and visGP share
latent/         NNGP's latent model: its density, Laplace's approximation and MCMC moves
cliques/        visGP: its likelihood (equation 6), covariance selection and predictors
fused/          FGP: its likelihood (Proposition 1) and predictions
stitching/      The Graphical GP: its likelihood and cokriging
dense           The full Gaussian process, for few sites
least_squares   The trend, and the likelihood from sums over conditionals
marginals       Means, sds, quantiles and probabilities, in the user's units
transforms      From the user's values to the Gaussian scale, and back within limits
sites           Observations grouped by site, with replicates pooled
"""
