"""Cells, and their neighbours."""
