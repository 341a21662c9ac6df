"""What several methods share: iterations, searches and smoothing widths."""
