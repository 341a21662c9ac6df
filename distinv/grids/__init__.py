"""Cells, and the tracing of paths through them."""
