"""Faults in the data, in a form that can stop a run at once or be collected by `check`."""

from collections.abc import Callable
from dataclasses import dataclass

from canonblup.io.errors import InputError

EXAMPLES = 5


@dataclass(frozen=True)
class Fault:
    kind: str  # a plural that follows the count, such as "line(s) with too few fields"
    count: int
    examples: list[str]  # each with its file and row
    remedy: str = ""

    def __str__(self) -> str:
        if self.count == 1 == len(self.examples):
            text = self.examples[0]
            stop = "" if text.endswith((".", "?")) else "."
            return f"{text}{stop} {self.remedy}" if self.remedy else text
        lines = [f"{self.count:,} {self.kind}:", *(f"  {line}" for line in self.examples)]
        return "\n".join([*lines, self.remedy]).strip()


Report = Callable[[Fault], None]


def refuse(fault: Fault) -> None:
    raise InputError(str(fault))


def quoted(text: object) -> str:
    """A value for a message: escaped, and cut if it is long."""
    text = str(text)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")
