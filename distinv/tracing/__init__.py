"""From paths to the rows of a matrix."""
