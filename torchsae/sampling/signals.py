"""Signals held back until the sampler is between two sweeps."""

import signal
import threading
from types import FrameType
from typing import Any


class HeldSignals:
    """Collect Ctrl-C and, if asked, SIGTERM and SIGUSR2. A second Ctrl-C stops at once."""

    def __init__(self, *, termination: bool) -> None:
        names = ["SIGINT", "SIGTERM", "SIGUSR2"] if termination else ["SIGINT"]
        on_main_thread = threading.current_thread() is threading.main_thread()
        self._numbers = [getattr(signal, n) for n in names if on_main_thread and hasattr(signal, n)]
        self._previous: dict[int, Any] = {}
        self._pending: list[int] = []
        self.interrupted = False

    def __enter__(self) -> "HeldSignals":
        self._previous = {number: signal.signal(number, self._hold) for number in self._numbers}
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if kind is None:
            self.release()

    def _hold(self, number: int, _: FrameType | None) -> None:
        if number != signal.SIGINT:
            self._pending.append(number)
        elif self.interrupted:
            raise KeyboardInterrupt
        else:
            self.interrupted = True

    @property
    def pending(self) -> bool:
        return bool(self._pending)

    def release(self) -> None:
        """Pass held signals to their earlier handlers, such as a launcher's that requeues.

        Without one, SIGTERM ends the process and SIGUSR2 lets it go on.
        """
        while self._pending:
            number = self._pending.pop(0)
            handler = self._previous[number]
            if callable(handler):
                handler(number, None)
            elif number == signal.SIGTERM and handler != signal.SIG_IGN:
                raise SystemExit(128 + number)
