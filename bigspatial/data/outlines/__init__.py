"""From the sources of a `Domain` to the edges that block sight among the data."""
