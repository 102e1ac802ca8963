"""Acts on a line of the log, in the middle of a command."""

import logging
from contextlib import contextmanager


@contextmanager
def at_line(text, action):
    """Acts once, on a line of the log. Yields all lines."""
    lines, actions, logger = [], [action], logging.getLogger("canonblup")

    class Trigger(logging.Handler):
        def handle(self, record):
            lines.append(record.getMessage())
            if text in lines[-1] and actions:
                actions.pop()()

    level, handler = logger.level, Trigger()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield lines
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
    assert not actions
