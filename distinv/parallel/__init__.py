"""Ranks: communicators, partitions, shared memory, the work queue and failure."""
