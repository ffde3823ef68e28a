"""MPI's plumbing: communicators, ghost maps and halos, and how all ranks end when one fails."""
