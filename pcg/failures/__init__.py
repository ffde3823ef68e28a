"""Ending all ranks together when one of them fails or is told to stop."""
