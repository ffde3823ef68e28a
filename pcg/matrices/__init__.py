"""Distributed sparse matrices and their algebra."""
