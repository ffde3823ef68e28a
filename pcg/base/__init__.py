"""Errors, arrays and other small things that all packages share."""
