"""A result as one web page, with maps that can be clicked."""
