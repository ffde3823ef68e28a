"""A scheduler's warning or Ctrl-C asks the ranks to stop at their next step, and keep what they have."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Windows has no SIGUSR1, and cannot hold a signal back.
_WARNINGS = {signal.SIGUSR1} if hasattr(signal, "SIGUSR1") else set()
_SIGNALS = (signal.SIGTERM, signal.SIGINT, *_WARNINGS)
# One Ctrl-C can arrive twice: from the terminal and from the launcher.
_SAME_PRESS_SECONDS = 2.0


@contextmanager
def on_signals(ask_to_stop: Callable[[], None]) -> Iterator[None]:
    """Call `ask_to_stop` when a signal comes during the block. A later, second Ctrl-C gives up at once."""
    first = None

    def handle(number: int, frame: object) -> None:
        nonlocal first
        first = first or time.monotonic()
        if number == signal.SIGINT and time.monotonic() - first > _SAME_PRESS_SECONDS:
            raise KeyboardInterrupt
        ask_to_stop()

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.signal(number, handle) for number in _SIGNALS}
    # A warning that came during the start, and was held back, arrives now.
    held_back = signal.pthread_sigmask(signal.SIG_UNBLOCK, _WARNINGS) if _WARNINGS else None
    try:
        yield
    finally:
        if held_back is not None:
            signal.pthread_sigmask(signal.SIG_SETMASK, held_back)
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
