"""Command lines that run under mpiexec."""
