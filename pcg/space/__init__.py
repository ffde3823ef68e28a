"""What a variant is written against: vectors, sweeps that read like formulas, and reductions."""
