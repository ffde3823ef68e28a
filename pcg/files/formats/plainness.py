"""A fast check that every line holds only its numbers, spelled the usual way.

SciPy's mmread stops at the first character that it does not expect, so it reads 3.0D+01 as 3.
"""

from functools import cache

import numpy as np

from pcg.kernels import fastest_kernels

_DIGITS, _BLANKS = b"0123456789", b" \t"


def is_plain(text: memoryview, indices: int, values: int) -> bool:
    """Tell whether every line is plain.

    Without compiled kernels the answer is False, since the check would cost more than it saves.
    """
    kernels = fastest_kernels()
    return kernels.name != "numpy" and kernels.accepts_lines(line_automaton(indices, values), text)


@cache
def line_automaton(indices: int, values: int) -> np.ndarray:
    """Build the table of the next state for each state and byte.

    A line starts in state 0, and the last state rejects it.
    """
    moves: list[dict[bytes, int]] = []
    for _ in range(indices):
        here = len(moves)
        moves += [{_BLANKS: here, _DIGITS: here + 1}, {_DIGITS: here + 1, _BLANKS: here + 2}]
    for value in range(values):
        here = len(moves)
        sign, whole, point, fraction, letter, exponent_sign, exponent, after = range(here + 1, here + 9)
        ends = {_BLANKS: after} if value < values - 1 else {_BLANKS + b"\r": after, b"\n": 0}
        moves += [
            {_BLANKS: here, b"-": sign, _DIGITS: whole, b".": point},
            {_DIGITS: whole, b".": point},
            {_DIGITS: whole, b".": fraction, b"eE": letter, **ends},
            {_DIGITS: fraction},
            {_DIGITS: fraction, b"eE": letter, **ends},
            {b"+-": exponent_sign, _DIGITS: exponent},
            {_DIGITS: exponent},
            {_DIGITS: exponent, **ends},
        ]
    moves.append(ends)
    moves[0] = {**moves[0], b"\r\n": 0}
    table = np.full((len(moves) + 1, 256), len(moves), np.uint8)
    for state, choices in enumerate(moves):
        for characters, following in choices.items():
            table[state, list(characters)] = following
    return table
