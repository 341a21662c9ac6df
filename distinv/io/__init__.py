"""Files: other programs' formats, and our problems, results and checkpoints."""
