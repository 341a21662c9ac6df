"""Models from other programs and other grids, one format to a file."""
