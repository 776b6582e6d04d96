"""The Graphical GP's stitching of several variables along a graph."""
