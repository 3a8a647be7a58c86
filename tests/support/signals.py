"""The signal state that the processes of a test start with."""

import signal

# Python ignores these itself, and `subprocess` restores them in each child.
_IGNORED_BY_PYTHON = {signal.SIGPIPE, signal.SIGXFSZ}


def reset_signals():
    """Undo the ignoring and blocking of signals that this process inherited.

    A shell's `&` ignores SIGINT and SIGQUIT, and `nohup` ignores SIGHUP. That and the blocked mask
    pass to every descendant, however it is started, so a test's signal would never arrive.
    """
    # `exec` resets a handled signal, so an empty handler keeps `nohup` for this process alone.
    handlers = {signal.SIGINT: signal.default_int_handler, signal.SIGHUP: lambda *_: None}
    for number in signal.valid_signals() - _IGNORED_BY_PYTHON:
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, handlers.get(number, signal.SIG_DFL))
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
