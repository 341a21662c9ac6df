"""Turning SIGTERM, SIGUSR1 and Ctrl-C into a request to stop at the next point that can be saved.

Signals belong to the process, so nothing here acts until its entry point has called `listen`.
"""

import atexit
import os
import select
import signal
import threading
import time
from contextlib import suppress

from distinv.parallel.launch import launched_rank, launched_size, mpi_may_wait

# One Ctrl-C can arrive twice: from the terminal, and passed on by a launcher.
_ECHO_SECONDS = 0.3
_POLL_SECONDS = 0.25
INTERRUPTED = 128 + signal.SIGINT

_received: list[signal.Signals] = []
_listening = _deferring = False


def listen() -> None:
    """Start to defer the signals."""
    global _listening
    _listening = True
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    signal.set_wakeup_fd(writing, warn_on_full_buffer=False)
    launcher = os.getppid() if (launched_size() or ("", 1))[1] > 1 else None
    threading.Thread(target=_guard, args=(reading, launcher), daemon=True).start()
    atexit.register(_ignore)
    if mpi_may_wait():  # no handler runs meanwhile, and there is nothing to save yet
        signal.signal(signal.SIGUSR1, _note)
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    else:
        defer(True)


def _ignore() -> None:
    """The launcher signals the ranks that are slow to exit, which must not replace their code."""
    for number in (signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)


def defer(wanted: bool) -> None:
    """Either note the signals for `received`, or let Ctrl-C and SIGTERM end the process at once.

    SIGUSR1 never ends it: as a warning of the time limit, it must not cut short other commands.
    """
    global _deferring
    if not _listening:
        return
    _deferring = wanted
    signal.signal(signal.SIGUSR1, _note)
    signal.signal(signal.SIGINT, _note if wanted else signal.default_int_handler)
    signal.signal(signal.SIGTERM, _note if wanted else signal.SIG_DFL)
    if not wanted:
        for number in {*_received} - {signal.SIGUSR1}:
            signal.raise_signal(number)


def received() -> str | None:
    """The name of the first signal that was deferred."""
    if not _received:
        return None
    return "Ctrl-C" if _received[0] == signal.SIGINT else _received[0].name


def _note(number: int, _: object) -> None:
    _received.append(signal.Signals(number))


def _guard(wakeups: int, parent: int | None) -> None:
    """End the process on a second Ctrl-C, or when its launcher is gone.

    This takes a thread, as Python runs no handler while the main one is inside MPI or a kernel.
    """
    first_interrupt = None
    while parent in (None, os.getppid()):
        ready, _, _ = select.select([wakeups], [], [], _POLL_SECONDS)
        if not (ready and signal.SIGINT in os.read(wakeups, 64)):
            continue
        if first_interrupt is None:
            first_interrupt = time.monotonic()
            if _deferring and launched_rank() == 0:
                with suppress(OSError):
                    os.write(2, b"\ndistinv: saving, then stopping. Ctrl-C again quits at once.\n")
        elif time.monotonic() - first_interrupt > _ECHO_SECONDS:
            break
    os._exit(INTERRUPTED)
