"""Reducing the system that the user gave to a positive definite one."""
