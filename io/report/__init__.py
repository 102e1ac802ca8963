from typing import Any

from canonblup.io.location import Location
from canonblup.io.model_file import ModelFile


def write_report(
    target: Location,
    command: str,
    model: ModelFile,
    summary: dict[str, Any],
    details: dict[str, Any],
) -> None:
    target.write_whole(b"")
