"""Tell someone at a terminal, once, that a long silence is the compiler at work."""

import sys
import threading
import time

from numba.core import event

PATIENCE = 2.0  # seconds of compilation, over all kernels, before the notice
_CACHED = "They are kept on disk, so later runs will not wait for them."
_NOT_CACHED = "No folder can keep them; set NUMBA_CACHE_DIR, or every run will wait."


class Notice(event.Listener):
    """Numba calls it under its compiler's lock, and only for code that it did not find on disk."""

    def __init__(self) -> None:
        self.is_cached: dict[object, bool] = {}  # for each of our kernels
        self._outermost: object = None  # a kernel may call another
        self._started = 0.0
        self._waited = 0.0
        self._timer: threading.Timer | None = None
        self._is_given = False

    def on_start(self, compilation: event.Event) -> None:
        kernel = compilation.data["dispatcher"]
        if self._is_given or self._outermost is not None or kernel not in self.is_cached:
            return
        if not _is_terminal():
            return
        self._outermost = kernel
        self._started = time.monotonic()
        self._timer = threading.Timer(PATIENCE - self._waited, self._give, [self.is_cached[kernel]])
        try:
            self._timer.start()
        except RuntimeError:  # the interpreter is exiting and starts no more threads
            self._timer = None

    def on_end(self, compilation: event.Event) -> None:
        if compilation.data["dispatcher"] is not self._outermost:
            return
        self._outermost = None
        self._waited += time.monotonic() - self._started
        if self._timer is not None:
            self._timer.cancel()
            self._timer.join()

    def _give(self, is_cached: bool) -> None:
        self._is_given = True
        outlook = _CACHED if is_cached else _NOT_CACHED
        print(f"diagres: compiling kernels for this CPU. {outlook}", file=sys.stderr, flush=True)


def _is_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is no stream, or it is closed
        return False


NOTICE = Notice()
event.register("numba:compile", NOTICE)
