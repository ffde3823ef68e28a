"""What is on the disk: the files that are read, the systems that commands solve, and the run file."""
