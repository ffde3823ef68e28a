"""What the benchmark commands one folder up share."""
