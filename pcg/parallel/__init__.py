"""MPI's plumbing: communicators, partitions, ghost maps and halo exchanges."""
