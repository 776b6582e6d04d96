"""The Graphical GP of Dey, Datta and Banerjee: many variables, joined by a graph."""
