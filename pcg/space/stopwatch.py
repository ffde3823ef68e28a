"""Where the time of a step goes. Off by default, and then it costs nothing."""

from collections import Counter, defaultdict
from collections.abc import Callable
from time import perf_counter
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


class Stopwatch:
    def __init__(self, running: bool = False) -> None:
        self.running = running
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.calls: Counter[str] = Counter()
        self.bytes: Counter[str] = Counter()

    def reset(self) -> None:
        self.seconds.clear()
        self.calls.clear()
        self.bytes.clear()

    def timed(self, part: str, function: Callable[P, T]) -> Callable[P, T]:
        if not self.running:
            return function

        def call(*arguments: P.args, **keywords: P.kwargs) -> T:
            start = perf_counter()
            result = function(*arguments, **keywords)
            self.seconds[part] += perf_counter() - start
            self.calls[part] += 1
            return result

        return call
