"""Rows on ranks: the partition, the halo, the operators and the reductions."""
