"""The Fused GP of Ma and Kang: a low-rank basis plus a Markov field on cells."""
