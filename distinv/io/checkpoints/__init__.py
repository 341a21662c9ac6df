"""Saving a run as it goes, and carrying it on."""
