"""The pages in a real browser, with names that look like markup."""

import os
import shutil

import genotype_files
import numpy as np
import polars as pl
import pytest
from genotyped import drop_genes, marker_list
from tiers import cases

import canonblup
from populations import population

TRAIT, ANIMAL, EFFECT = "<b>x", '<img src="x.png">&amp;', "</style><i>'\"e"
LONG = "L" * 300
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    if not (program := next(found, None)):
        pytest.skip("there is no Chromium on PATH")
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=program, args=QUIET, chromium_sandbox=not is_root
        )


def awkward_population():
    made = population(8, ("gaps",), animals=120)
    made.model["traits"] = [TRAIT, LONG]
    made.model["fixed"] = {EFFECT: {"columns": ["herd"]}}
    for row in (*made.pedigree, *made.records):
        row |= {key: ANIMAL + row[key] for key in ("animal", "sire", "dam") if row.get(key)}
    for k, row in enumerate(made.records):
        row |= {TRAIT: row.pop("y1"), LONG: row.pop("y2"), "year": 2000 + k // 30}
    made.records[0]["herd"] = None
    made.records[1]["animal"] = ANIMAL + LONG
    return made


def write_run(made, out):
    made.run(out=out)
    made.records[1][TRAIT] *= 2
    made.run(out=out)


def write_estimation(made, out):
    canonblup.reml(made.model, **made.frames(), out=out)


def write_validation(made, out):
    canonblup.validate(made.model, **made.frames(), cut="year=2002", out=out)


def write_curves(made, out):
    made.model["curve"] = {EFFECT: {"covariate": "age", "knots": [0, 400]}}
    made.model["fixed"]["shape"] = {"columns": ["pen"], "curve": EFFECT}
    genetic = np.kron(np.eye(2), made.model["genetic"]["covariance"])
    made.model["genetic"] = {"curve": EFFECT, "covariance": genetic}
    for row in made.records:
        row["pen"] = ANIMAL + row["pen"] + LONG
    made.run(out=out)


def write_genomic(made, out):
    drop_genes(made, 150, 1)
    names = [name for name in made.genotypes if LONG not in name]
    calls = np.array([made.genotypes[name] for name in names])
    genotype_files.write(out / "calls.vcf", names, marker_list(150), calls)
    made.pedigree[0] |= {"sire": EFFECT, "dam": LONG}
    made.model["pedigree"] = {"groups": [EFFECT, LONG], "group_relationships": "genotypes"}
    made.model["genotypes"] = {"path": str(out / "calls.vcf")}
    made.run(out=out)


@cases(
    "write",
    [write_run, write_estimation, write_validation, write_curves, write_genomic],
    quick=[0],
)
def test_a_page_loads_alone_and_names_stay_text(browser, tmp_path, write):
    write(awkward_population(), tmp_path)
    address = (tmp_path / "report.html").as_uri()
    page, errors, requests = browser.new_page(offline=True), [], []
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(address)
    page.locator("summary").last.click()
    assert page.get_by_text("Fingerprint", exact=True).is_visible()
    page.evaluate("document.querySelectorAll('details').forEach(fold => fold.open = true)")

    text = page.inner_text("body")
    assert all(name in text for name in (TRAIT, ANIMAL, EFFECT))
    assert page.locator("b, i, img").count() == 0
    assert page.locator("script").count() == page.locator("table.sortable").count()
    assert page.title().endswith("…")
    for link in page.locator("nav a").all():
        assert page.locator(f"{link.get_attribute('href')} h2").inner_text() == link.inner_text()

    for width in (1280, 340):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        outside = page.evaluate(
            """[...document.querySelectorAll('.plot text, .plot circle, li svg')].filter(mark => {
                const inner = mark.getBoundingClientRect();
                const outer = mark.closest('figure').getBoundingClientRect();
                return inner.left < outer.left || inner.right > outer.right
                    || inner.top < outer.top || inner.bottom > outer.bottom;
            }).map(mark => mark.outerHTML)"""
        )
        assert outside == []
        assert page.locator(".plot .line[d^=M]").first.bounding_box()["width"] > 150
    assert errors == []
    assert requests == [address]
    page.close()


def test_the_sires_sort_by_any_column(browser, tmp_path):
    made = population(9, animals=60)
    made.model["index"] = {"weights": {"y1": 2000, "y2": -500}}
    next(row for row in made.pedigree if row["animal"] == "a2")["born"] = None
    values = made.run(out=tmp_path).breeding_values
    sires = values.filter(pl.col("animal").is_in([row["sire"] for row in made.pedigree]))
    page = browser.new_page(offline=True)
    page.goto((tmp_path / "report.html").as_uri())

    def order(heading=None):
        if heading:
            page.locator("#sires th", has_text=heading).locator("button").press("Enter")
        return [cell.split()[0] for cell in page.locator("#sires td:first-child").all_inner_texts()]

    assert order() == sires.sort("index", descending=True)["animal"].to_list()
    assert order("index") == sires.sort("index")["animal"].to_list()
    assert order("y2") == sires.sort("y2", descending=True)["animal"].to_list()
    assert order("Sire") == sorted(sires["animal"], key=lambda name: int(name[1:]))
    assert order("Born")[-1] == order("Born")[-1] == "a2"
    page.close()
