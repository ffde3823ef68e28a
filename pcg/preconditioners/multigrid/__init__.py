"""Algebraic multigrid, whose bits do not depend on the ranks. See docs/preconditioners.md."""
