"""The run command: its flags, starting on all ranks, resuming, and what it prints."""
