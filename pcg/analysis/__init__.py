"""Serial analysis of a run file. Nothing here needs MPI."""
