"""The compiled loops over a slab."""
