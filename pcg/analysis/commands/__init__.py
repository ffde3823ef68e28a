"""The serial commands, one a file. Each has main(arguments), which returns the exit status."""
