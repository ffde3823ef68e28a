"""The one loop that steps a variant, when it stops, and the vectors of one solve."""
