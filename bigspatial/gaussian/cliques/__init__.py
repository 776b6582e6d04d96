"""visGP on a chordal graph: covariance selection, and a product over cliques.

likelihood             visGP's equation 6: cliques over separators
covariance_selection   Equations 1, 2 and 5, for a graph that is not chordal
kriging                The predictors of section S3.4
"""
