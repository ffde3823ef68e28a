"""What all packages share: errors, arrays, extended precision, progress, output files and the machine's limits."""
