"""Gathering a run to rank 0, and the run file. docs/run-file.md describes the format."""

FORMAT_NAME = "pcg run"
FORMAT_VERSION = 2
LEVELS = ("summary", "errors", "vectors")
