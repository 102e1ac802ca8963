"""Shows the log of a command: one live line in a terminal, plain lines anywhere else."""

import logging
import re
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Text from users' files must not steer the terminal."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def _message(record: logging.LogRecord) -> str:
    return printable(
        ("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()
    )


class _Plain(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._last_pass = 0.0

    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "round"):
            if record.round.passes > 100 and record.created < self._last_pass + 1:
                return
            self._last_pass = record.created
        print(time.strftime("%H:%M:%S"), _message(record), file=sys.stderr, flush=True)


class _Live(logging.Handler):
    def __init__(self, resources: ExitStack) -> None:
        from rich.console import Console
        from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        super().__init__()
        columns = (
            SpinnerColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.description}", markup=False),
        )
        self._progress: Any = resources.enter_context(
            Progress(*columns, console=Console(stderr=True), transient=True)
        )
        self._task, self._stage = self._progress.add_task("starting"), ""

    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "stage"):
            self._stage = record.stage
            self._progress.update(self._task, description=self._stage, refresh=True)
        elif hasattr(record, "round"):
            line = f"{self._stage}: {record.getMessage().lower()}"
            self._progress.update(self._task, description=line, refresh=record.round.passes < 5)
        else:
            style = "yellow" if record.levelno >= logging.WARNING else None
            self._progress.console.out(_message(record), style=style, highlight=False)


@contextmanager
def showing_progress() -> Iterator[None]:
    log = logging.getLogger("canonblup")
    with ExitStack() as resources:
        handler = _Live(resources) if sys.stderr.isatty() else _Plain()
        resources.callback(log.setLevel, log.level)
        resources.callback(log.removeHandler, handler)
        log.addHandler(handler)
        log.setLevel(logging.INFO)
        yield
