"""The blocks that pages are made of. They hold plain text; only the template makes markup."""

import base64
import hashlib
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jinja2

Facts = dict[str, Any]  # a summary, or the pipeline's overview


class Text(NamedTuple):
    text: str
    style: str = ""  # "note", "good" or "alert"


class Bullets(NamedTuple):
    items: Sequence[str]
    style: str = ""


class Tiles(NamedTuple):
    figures: Sequence[tuple[str, str]]  # what it is, and the figure


class Cell(NamedTuple):
    text: str = ""
    style: str = ""
    below: str = ""  # a second, smaller line
    shade: float = 0.0  # from 0 to 1
    bar: float | None = None  # from 0 to 1
    span: tuple[float, float, float, float] | None = None  # low, point, high, target; in percent
    key: float | None = None  # what a sortable table is sorted by, in place of the text


class Table(NamedTuple):
    caption: str
    head: Sequence[str]
    rows: Sequence[Sequence[str | Cell]]
    words: int = 1  # the leading columns that hold text rather than numbers
    style: str = ""
    note: str = ""  # under the caption
    sorted_by: int | None = None  # makes it sortable: the column whose order the rows have now
    rising: Sequence[int] = ()  # the columns that are first sorted from the lowest up


class Chart(NamedTuple):
    """Places are in percent of the plot, from its top left corner."""

    title: str
    note: str
    x_label: str
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    style: str
    line: str = ""  # SVG paths
    bars: str = ""
    pale: str = ""  # further bars
    cloud: str = ""
    dots: Sequence[tuple[float, float, str]] = ()  # with what hovering shows
    rule: float | None = None  # a level to compare with
    series: Sequence[tuple[str, str]] = ()  # several lines: each one's name and SVG path


class Grid(NamedTuple):
    blocks: Sequence["Block"]
    style: str = "charts"  # or "tables"


class Fold(NamedTuple):
    title: str
    blocks: Sequence["Block"]
    open: bool = False


Block = Text | Bullets | Tiles | Table | Chart | Grid | Fold


class Section(NamedTuple):
    title: str
    blocks: Sequence[Block]  # without any, the section is left out


class Page(NamedTuple):
    title: str
    subject: str
    opening: Sequence[Block]
    sections: Sequence[Section]
    footer: str


def render(page: Page) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(os.path.dirname(__file__)),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        optimized=False,  # folding constants takes longer than it saves in one rendering
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    # The page's policy lets only this script run, so no text of the user's ever can.
    script = environment.get_template("sorting.js").render()
    checksum = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    blocks = (block for section in page.sections for block in section.blocks)
    sorts = any(isinstance(block, Table) and block.sorted_by is not None for block in blocks)
    return environment.get_template("page.html").render(
        page=page, script=script * sorts, checksum=checksum
    )
