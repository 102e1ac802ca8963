"""`report.html`: one page without outside files, drawn from a summary and a digest."""

from typing import Any

from canonblup.io.location import Location
from canonblup.io.model.file import ModelFile


def write_report(
    target: Location,
    command: str,
    model: ModelFile,
    summary: dict[str, Any],
    details: dict[str, Any],
) -> None:
    """`command` is "run", "reml" or "validate". `details` is the pipeline's overview."""
    from canonblup.io.report.estimation import estimation_page
    from canonblup.io.report.evaluation import evaluation_page
    from canonblup.io.report.page import render
    from canonblup.io.report.validation import validation_page

    page = {"run": evaluation_page, "reml": estimation_page, "validate": validation_page}[command]
    target.write_whole(render(page(model, summary, details)).encode(errors="replace"))
