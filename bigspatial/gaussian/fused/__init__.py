"""The low-rank-plus-sparse core: z = X beta + A (S eta + xi) + noise, with xi Markov on cells.

xi is eliminated patch by patch. The columns [S X z] ride along as a dense border, of which
each patch carries only the basis functions that reach it. What is left is their small Gram
matrix under D = (A Q^-1 A' + V)^-1, from which `Coefficients` does the rest.

patches    The basis S, the pattern of Q and the observations, patch by patch
woodbury   FGP's Proposition 1: the inverse, the determinant and the likelihood
moments    Predictions (equation 3.3), draws, and the likelihood's gradient
"""
