/* Runs a table of states over lines of text. A line starts in state 0, and so must the next. */
#include <string.h>

#include "kernels.h"

int accepts_lines(const uint8_t *table, const uint8_t *text, size_t length)
{
    /* Each step waits for the last one's load, so several stretches of lines go side by side. */
    enum { STRETCHES = 8 };
    const uint8_t *starts[STRETCHES + 1] = {text}, *end = text + length;
    size_t shortest = length;
    for (int i = 1; i <= STRETCHES; i++) {
        const uint8_t *from = text + length / STRETCHES * i;
        const uint8_t *newline = i < STRETCHES ? memchr(from, '\n', end - from) : NULL;
        starts[i] = newline ? newline + 1 : end;
        if ((size_t)(starts[i] - starts[i - 1]) < shortest) shortest = starts[i] - starts[i - 1];
    }
    size_t states[STRETCHES] = {0}, unfinished = 0;
    for (size_t at = 0; at < shortest; at++)
        for (int i = 0; i < STRETCHES; i++) states[i] = table[states[i] << 8 | starts[i][at]];
    for (int i = 0; i < STRETCHES; i++) {
        size_t state = states[i];
        for (const uint8_t *at = starts[i] + shortest; at < starts[i + 1]; at++) state = table[state << 8 | *at];
        unfinished |= table[state << 8 | '\n'];
    }
    return !unfinished;
}
