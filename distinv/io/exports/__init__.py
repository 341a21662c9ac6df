"""Results for other programs, one format to a file."""
