"""Each value given a few neighbours: the core of NNGP, BORA-GP and visGP's neighbour form."""
