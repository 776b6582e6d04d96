"""NNGP, BORA-GP and visGP on the measurements, with the field integrated out."""
