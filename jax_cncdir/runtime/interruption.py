"""Ending the process at once on Ctrl-C.

Python raises KeyboardInterrupt only between the main thread's own steps, and then waits for the
other threads. XLA cannot be stopped while it compiles or runs, and may abort if Python shuts down
around it. So a thread of its own hears the signal, and ends the process without a shutdown.
"""

from __future__ import annotations

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from . import files

INTERRUPTED = 128 + signal.SIGINT  # the status by which shells know Ctrl-C
# Seconds to wait for a slow disk, or for a reader of standard error that has paused.
_PATIENCE = 1.0


def _watch(signals: socket.socket) -> None:
    while received := signals.recv(1):
        if received[0] == signal.SIGINT:
            threading.Timer(_PATIENCE, os._exit, [INTERRUPTED]).start()
            try:
                files.stop_writing()
                os.write(2, b"\ninterrupted\n")
            finally:
                os._exit(INTERRUPTED)


@contextmanager
def exit_on_interrupt() -> Iterator[None]:
    """Within this, Ctrl-C deletes the drafts of files and ends the process, with status 130."""
    handler = signal.getsignal(signal.SIGINT)
    # A shell has its background jobs ignore Ctrl-C, and None is a handler from outside Python.
    if handler in (signal.SIG_IGN, None) or threading.current_thread() != threading.main_thread():
        yield
        return
    signals, sender = socket.socketpair()
    sender.setblocking(False)
    watcher = threading.Thread(target=_watch, args=[signals], daemon=True)
    watcher.start()
    # The signal's number is written there as it arrives, whatever the main thread is doing.
    wakeup = signal.set_wakeup_fd(sender.fileno())
    signal.signal(signal.SIGINT, lambda *_: None)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        signal.set_wakeup_fd(wakeup)
        sender.close()
        watcher.join()
        signals.close()
