"""The manual's commands run, its figures are right, and what it quotes and links to exists."""

import ast
import re
import shlex
import shutil
import subprocess
import tomllib
from contextlib import chdir
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from tiers import slow
from typer.testing import CliRunner

import canonblup
import dense
from canonblup.cli import app
from canonblup.io.model import publishing, schema

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "workflows/README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted((ROOT / "docs/examples").iterdir())
WORKED = "docs/worked-models.md"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def section_of(example):
    sections = (ROOT / WORKED).read_text().split("\n## ")
    (section,) = [text for text in sections if f"(examples/{example.name}/" in text]
    return section


def tables_in(text):
    for table in re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE):
        header, _, *rows = (
            [cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()
        )
        yield pl.DataFrame(rows, schema=header, orient="row")


def shown_tables(example):
    """The breeding values and the effects, as the page prints them."""
    for frame in tables_in(section_of(example)):
        yield frame.with_columns(pl.exclude("animal", "effect", "level", "trait").cast(pl.Float64))


def model_of(example):
    return tomllib.loads((example / "model.toml").read_text())


def allowance(model):
    """The page's rounding, and the error that a run promises to stay within."""
    return 0.005 + 0.001 * np.sqrt(np.max(model["genetic"]["covariance"]))


@pytest.fixture(params=EXAMPLES, ids=lambda folder: folder.name)
def example(request):
    return request.param


def test_worked_model_shows_its_files(example):
    shown = re.findall(r"\((examples/\S+)\)\n\n```\w+\n(.*?)```", section_of(example), re.DOTALL)
    assert dict(shown) == {
        f"examples/{example.name}/{name}": (example / name).read_text()
        for name in ("model.toml", "pedigree.csv", "records.csv")
    }


def test_worked_model_shows_its_output(example, tmp_path, monkeypatch):
    shutil.copytree(example, tmp_path, dirs_exist_ok=True)
    (command,) = blocks(WORKED, "sh")
    monkeypatch.chdir(tmp_path)
    done = CliRunner().invoke(app, shlex.split(command)[1:], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    for name, shown in zip(("breeding_values", "effects"), shown_tables(example), strict=True):
        written = pl.read_csv(tmp_path / f"results/{name}.csv", schema_overrides=shown.schema)
        assert written.columns == shown.columns
        for column in shown:
            expected = column.to_list()
            if column.dtype.is_float():
                limit = 0.0005 if column.name == "inbreeding" else allowance(model_of(example))
                expected = pytest.approx(expected, abs=limit)
            assert written[column.name].to_list() == expected


def test_worked_model_agrees_with_the_dense_reference(example):
    model = model_of(example)
    values, effects = shown_tables(example)
    effects = {row[:3]: row[3] for row in effects.iter_rows()}
    pedigree = pl.read_csv(example / "pedigree.csv", null_values="0").to_dicts()
    # An animal of which nothing is known but that both parents are in a group has its value.
    groups = model["pedigree"].get("groups", [])
    pedigree += [{"animal": f"from {group}", "sire": group, "dam": group} for group in groups]
    reference = dense.assemble(model, pedigree, pl.read_csv(example / "records.csv").to_dicts())
    solved, fixed = reference.solve()

    rows = [reference.animals.index(animal) for animal in values["animal"]]
    limit = allowance(model)
    assert values.select(reference.outputs).to_numpy() == pytest.approx(solved[rows], abs=limit)
    assert values["inbreeding"].to_numpy() == pytest.approx(reference.inbreeding[rows], abs=0.0005)

    expected = {}
    for group in groups:
        row = solved[reference.animals.index(f"from {group}")]
        for trait, value in zip(reference.outputs, row, strict=True):
            expected["genetic_group", group, trait] = value
    weighted = reference.projection() @ reference.y
    for (record, trait), fitted, share in zip(reference.observations, fixed, weighted, strict=True):
        ((name, (column,), _, _),) = dense.fixed_effects(model, trait)
        expected[name, str(record[column]), trait] = fitted
        for name, effect in model.get("random", {}).items():
            key = name, record[effect["columns"][0]], trait
            expected[key] = expected.get(key, 0.0) + effect["covariance"] * share
    assert effects == pytest.approx(expected, abs=limit)


@pytest.mark.parametrize(
    ("page", "folder"),
    [("docs/model.md", "docs/examples/animal"), ("docs/tutorial.md", "docs/tutorial")],
)
def test_quoted_model_is_the_one_that_runs(page, folder):
    assert tomllib.loads(blocks(page, "toml")[0]) == model_of(ROOT / folder)


@pytest.mark.parametrize("page", ["docs/method.md", "docs/validation.md"])
def test_named_functions_exist(page):
    text = (ROOT / page).read_text()
    named = re.findall(r"`(\w+)`\s+in\s+`(\S+\.py)`", text)
    assert len(named) == text.count(".py`") > 0
    for function, path in named:
        body = ast.parse((ROOT / path).read_text()).body
        assert function in [node.name for node in body if hasattr(node, "name")], path


def follow(page, folder):
    """Gives the page's commands. Its quoted lines must be in their output, or in the tables."""
    shown = "".join(path.read_text() for path in folder.glob("*.csv"))
    for command in blocks(page, "sh"):
        with chdir(folder):
            done = CliRunner().invoke(app, shlex.split(command)[1:], catch_exceptions=False)
        assert done.exit_code == 0, done.output
        shown += done.stdout

    def rounded(text):
        return re.sub(r"\d+\.\d{3,}", lambda number: f"{float(number[0]):.2g}", text)

    for line in "".join(blocks(page, "text")).splitlines():
        assert rounded(line) in rounded(shown)


def test_tutorial(tmp_path):
    shutil.copytree(ROOT / "docs/tutorial", tmp_path, dirs_exist_ok=True)
    follow("docs/tutorial.md", tmp_path)
    values = pl.read_csv(tmp_path / "results/breeding_values.csv")
    assert {"index", "fleece_reliability"} <= set(values.columns)
    assert "Genetic evaluation" in (tmp_path / "results/report.html").read_text()


@slow
def test_the_test_day_model(tmp_path):
    page = "docs/test-days.md"
    follow(page, tmp_path)
    model, index = map(tomllib.loads, blocks(page, "toml"))
    assert model == model_of(tmp_path)
    values = pl.read_csv(tmp_path / "results/breeding_values.csv")
    assert {*index["index"]["weights"], "milk_305d_reliability"} <= set(values.columns)
    (shown,) = (table for table in tables_in((ROOT / page).read_text()) if "milk" in table)
    best = values.sort("milk", descending=True)[:3]
    assert best["animal"].to_list() == shown["animal"].to_list()
    for column in shown.drop("animal").cast(pl.Float64):
        limit = 1.2 if column.name == "milk_305d" else 0.008  # rounding, and 0.001 genetic SD
        assert best[column.name].to_list() == pytest.approx(column.to_list(), abs=limit)

    # The true values are those of the same columns: BLUP's regression on them is 1.
    truth = pl.read_parquet(tmp_path / "true_values")
    for column in truth.drop("animal"):
        assert np.polyfit(values[column.name], column, 1)[0] == pytest.approx(1, abs=0.25)


def assert_rounded(values, quoted):
    """Rounding may tip the last digit, and a third decimal is within the solver's error."""
    for value, text in zip(values, quoted, strict=True):
        last = 10.0 ** -len(text.partition(".")[2])
        assert value == pytest.approx(float(text), abs=max(1.01 * last * (last < 1), 0.003))


def assert_first_rows(written, shown):
    assert written["animal"][: shown.height].cast(str).to_list() == shown["animal"].to_list()
    for column in shown.drop("animal"):
        assert_rounded(written[column.name][: shown.height], column)


def follow_here(page, with_model=None):
    """As `follow`, but in the working folder, and with commands of the shell and Python too. Quoted
    lines must begin a line of the last output, with decimals that differ by rounding at most."""
    decimal, shown, names = r"-?\d+\.\d+", "", {}
    for kind, block in re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        if kind == "python":
            exec(block, names)
        elif kind == "toml" and with_model:
            with_model(block)
        for line in block.splitlines() if kind in ("sh", "text") else ():
            if kind == "text":
                parts = [
                    r" +".join(map(re.escape, re.split(" +", p))) for p in re.split(decimal, line)
                ]
                found = re.search("^" + f"({decimal})".join(parts), shown, re.M)
                assert found, line
                assert_rounded(map(float, found.groups()), re.findall(decimal, line))
            elif line.startswith("canonblup "):
                done = CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False)
                assert done.exit_code == 0, done.output
                shown = done.stdout
                yield line
            else:
                subprocess.run(line, shell=True, check=True)


def test_publishing(tmp_path, monkeypatch):
    def add(text):
        Path("model.toml").write_text(f"{Path('model.toml').read_text()}\n{text}")

    monkeypatch.chdir(tmp_path)
    page = "docs/publishing.md"
    assert len(list(follow_here(page, add))) == 6
    *_, shown = tables_in((ROOT / page).read_text())
    assert_first_rows(pl.read_csv("list.csv"), shown)


@slow
def test_categories(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs/categories", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    page, names = "docs/categories.md", ["calving", "longevity", "fertility"]
    for name, text in zip(names, blocks(page, "toml"), strict=True):
        Path(f"{name}.toml").write_text(text)
    list(follow_here(page))
    for name, shown in zip(names, tables_in((ROOT / page).read_text()), strict=True):
        assert_first_rows(pl.read_csv(f"{name}/breeding_values.csv"), shown)


@pytest.mark.parametrize("word", ["EDC", "DYD", "deregression", "MACE", "heterosis"])
def test_a_search_finds_the_way(word):
    assert word.lower() in (ROOT / "README.md").read_text().split("## Manual")[1].lower()
    assert any(word.lower() in page.read_text().lower() for page in PAGES[2:])


@slow
def test_the_genomic_evaluation(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = "docs/genomic.md"
    runs = [pl.read_csv("results/markers.csv") for line in follow_here(page) if " run " in line]
    assert Path("model.toml").read_text().endswith(blocks(page, "toml")[0])
    markers, accuracies = tables_in((ROOT / page).read_text())
    assert markers["marker"].to_list() == runs[0]["marker"][:3].to_list()
    for column in markers.select("frequency", "trait1", "trait2").cast(pl.Float64):
        assert runs[0][column.name][:3].to_list() == pytest.approx(column.to_list(), abs=0.001)

    for folder, *quoted in accuracies.iter_rows():
        early = pl.read_parquet(f"{folder}/validation_animals.parquet")
        both = early.join(pl.read_parquet("true_values"), on="animal")
        found = both.select(pl.corr(name, f"{name}_partial") for name in ("trait1", "trait2"))
        assert found.row(0) == pytest.approx(np.array(quoted, float), abs=0.006)

    predicted, solved = (pl.read_csv(f"{f}/breeding_values.csv") for f in ("predicted", "results"))
    before, after = predicted.join(solved, on="animal").select("trait1", "trait1_right")
    assert np.corrcoef(before, after)[0, 1] > 0.999
    assert abs((after - before).mean()) < 0.04 * 40**0.5


@pytest.mark.parametrize("text", blocks("docs/other-models.md", "toml"), ids=range(5))
def test_the_other_models_run_as_they_stand(text, tmp_path):
    pedigree = pl.read_csv(ROOT / "docs/tutorial/pedigree.csv", null_values="0")[:400]
    pedigree = pedigree.with_columns(
        mgs=pl.col("dam").replace(pedigree["animal"], pedigree["sire"])
    )
    records = pl.read_csv(ROOT / "docs/tutorial/records.csv").join(pedigree, on="animal")
    records = records.rename({"flock": "herd", "weaning": "y", "year": "pen"})
    records = records.with_columns(nurse=pl.col("dam").shift())
    bulls = pedigree.filter(pl.col("animal").is_in(pedigree["sire"].implode())).fill_null("old")
    for name, table in {"pedigree": pedigree, "bulls": bulls, "records": records}.items():
        table.write_csv(tmp_path / f"{name}.csv")
    (tmp_path / "model.toml").write_text(text)
    expected = bulls.height if "bulls.csv" in text else 400 * ("[genetic]" in text)
    assert canonblup.run(tmp_path / "model.toml").breeding_values.height == expected


def test_every_key_of_the_model_file_is_documented():
    names = {"model-file", "variance-components", "genotypes", "publishing"}
    pages = "".join(page.read_text() for page in ROOT.glob("docs/*.md") if page.stem in names)
    known = [kind for module in (schema, publishing) for kind in vars(module).values()]
    sections = [kind for kind in known if hasattr(kind, "model_fields")]
    keys = {key for section in sections for key in section.model_fields}
    assert [key for key in keys if not re.search(rf"`\[?{key}\b", pages)] == []


def test_python_example(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs/tutorial", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(blocks("docs/python-api.md", "python")[0], names)
    assert names["evaluation"].breeding_values.height == 2400


def test_every_public_name_is_documented():
    page = (ROOT / "docs/python-api.md").read_text()
    assert [name for name in canonblup.__all__ if f"`{name}" not in page] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
