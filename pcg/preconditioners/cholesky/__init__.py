"""A sparse direct solver as a preconditioner. Other libraries do the factorization."""
