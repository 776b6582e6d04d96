"""visGP on a chordal graph: covariance selection, and a product over cliques."""
