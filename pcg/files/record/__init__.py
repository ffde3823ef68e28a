"""Gathering a run to rank 0, and the run file. docs/run-file.md describes the format."""

FORMAT_NAME = "pcg run"
FORMAT_VERSION = 7
# Each has all that those before it have.
LEVELS = ("summary", "errors", "rounding", "vectors")
# The preconditioners that the analysis can make again from the diagonal.
DIAGONAL_PRECONDITIONERS = ("none", "jacobi")
# Those that it can set up again, and knows to be linear.
FIXED_PRECONDITIONERS = (*DIAGONAL_PRECONDITIONERS, "amg")
# The series that count a run's work, in the order of a `Tally`.
WORK = ("products", "m_applications", "reductions", "replacements")
# The check of the answer is measured whenever a solve has taken this share more steps.
STEPS_PER_DOUBT = 1 / 20
