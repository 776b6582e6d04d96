"""The latent model on plain arrays: fields with nearest-neighbour priors, seen through data.

pieces       The fields' structure, coregional or dynamic (NNGP's equation 12), and the data
families     How observations depend on the fields; `tweedie` has that family's series
measurements The distribution of a new one
density      The joint density (equation 9) and its mode
laplace      Laplace's approximation, and the sparse factor for block updates (equation 11)
propagation  Expectation propagation, which takes its place for bounds and Student's t
windows      The overlapping parts of a large fit
iterative    Both methods on one window, with no exact factor
whitened     Determinants and variances from the incomplete factor and some `probes`
gibbs        The node-by-node Gibbs sweep (section 3.2)
blocks       The tree of blocks on which a chain runs
frames       Coordinates in which the nodes' posterior is nearly standard normal
moves        A chain's moves on one block
prediction   Predictions from draws of the fields, or from their mode
"""
