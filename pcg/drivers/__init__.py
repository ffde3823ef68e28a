"""Every command: its flags, starting on all ranks, and what it prints. run.py is the main job."""
