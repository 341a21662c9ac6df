"""Randomized and pivoted low-rank factorizations of the row-distributed matrix."""
