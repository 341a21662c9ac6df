"""Finite-frequency kernels: rows that spread each ray over its Fresnel zones."""
