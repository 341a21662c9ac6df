"""Choosing λ and thresholds from the data."""
