"""`explain`, against the tables that two runs returned."""

import shutil

import polars as pl
import pytest
from curved import curved
from tiers import slow
from typer.testing import CliRunner

import canonblup
from canonblup import InputError
from canonblup.cli import app
from canonblup.io.nearest_ids import nearest_ids
from canonblup.stages.publish import animals as slicing
from populations import population

PARTS = ["parents", "own", "progeny", "genomic", "base"]
OPTIONS = {"details": True, "reliability": "approximate"}


def herd():
    made = population(3, ["gaps", "groups"], animals=50)
    made.model["indexes"] = {"merit": {"weights": {"y1": 2.0, "y2": -0.5}}}
    made.model |= {"scale": {}, "base": {"where": "born = 2001"}}
    return made


def two_runs(out, **options):
    """Before the second, the daughters of the bull that is returned get much higher records."""
    made = herd()
    first = made.run(out=out, **OPTIONS, **options)
    bull = first.sires.filter(trait="y1").sort("offspring", "animal")["animal"][-1]
    daughters = {row["animal"] for row in made.pedigree if row["sire"] == bull}
    for record in made.records:
        if record["animal"] in daughters and record["y1"]:
            record["y1"] *= 1.2
    made.pedigree.insert(0, {"animal": "calf", "sire": bull, "dam": "a1", "born": 2003})
    return made, bull, first, made.run(out=out, **OPTIONS, **options)


@pytest.fixture(scope="module")
def monthly(tmp_path_factory):
    out = tmp_path_factory.mktemp("monthly")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(slicing, "SLICE_ROWS", 16)
        return out, *two_runs(out)


def figures(explanation, trait, when):
    return dict(explanation.figures.filter(trait=trait).select("figure", when).rows())


def test_figures_are_those_of_both_runs(monthly, tmp_path):
    out, _, bull, first, second = monthly
    shutil.copytree(out, tmp_path / "copy", ignore=shutil.ignore_patterns("store", ".*"))
    found = canonblup.explain(tmp_path / "copy", bull)
    for when, run in (("before", first), ("now", second)):
        values = run.breeding_values.filter(animal=bull).row(0, named=True)
        for trait in ("y1", "y2"):
            expected = {of: values[f"{trait}_{of}"] for of in ("reliability", "scaled")}
            for table in (run.details, run.sires):
                row = table.filter(animal=bull, trait=trait).drop("animal", "trait")
                expected |= row.row(0, named=True)
            assert figures(found, trait, when) == pytest.approx(expected)
        merit, y1, y2 = (figures(found, name, when) for name in ("merit", "y1", "y2"))
        assert merit["value"] == pytest.approx(sum(merit[part] for part in PARTS))
        assert merit["progeny"] == pytest.approx(2 * y1["progeny"] - 0.5 * y2["progeny"])
        assert (merit["value"], merit["reliability"]) == (
            values["merit"],
            values["merit_reliability"],
        )
    assert canonblup.explain(second, [bull]).figures["now"].equals(found.figures["now"])


def test_the_command_says_why_a_bull_moved(monthly):
    out, made, bull, first, second = monthly
    done = CliRunner().invoke(app, ["explain", str(out), bull, "calf", "--trait", "y1"])
    assert done.exit_code == 0, done.output
    before, now = (run.breeding_values.filter(animal=bull)["y1"][0] for run in (first, second))
    moved = (
        f"or {(now - before) / made.deviations()[0]:.2f} genetic SD, chiefly through its progeny."
    )
    of_bull, of_calf = done.stdout.split("Animal calf")
    assert moved in of_bull
    assert "EDC" in of_bull
    assert "y2" not in of_bull
    assert "The run before had no such values" in of_calf
    lines = str(canonblup.explain(out, bull)).splitlines()
    assert len(lines) <= 30
    assert max(map(len, lines)) <= 100


def test_the_run_before_outlasts_a_rerun_without_change_but_not_a_new_result(tmp_path):
    made, bull, _, second = two_runs(tmp_path)
    explained = canonblup.explain(tmp_path, bull)
    assert made.run(out=tmp_path, **OPTIONS).summary["passes"] == 0
    assert canonblup.explain(tmp_path, bull).text == explained.text

    made.run(out=tmp_path)
    assert not list(tmp_path.glob("previous_*"))
    with pytest.raises(InputError, match="again, with --details"):
        canonblup.explain(tmp_path, bull)
    made.run(out=tmp_path, details=True)
    found = canonblup.explain(tmp_path, bull)
    assert "The run before had no --details" in " ".join(found.text.split())
    before, value = figures(found, "y1", "before"), second.details.filter(animal=bull)["value"][0]
    assert before["progeny"] is None
    assert before["value"] == pytest.approx(value, abs=2e-3 * made.deviations()[0])


def test_an_index_with_other_weights_has_no_earlier_parts(tmp_path):
    made = herd()
    made.run(out=tmp_path, details=True)
    assert "no earlier run" in " ".join(canonblup.explain(tmp_path, "a9").text.split())
    made.model["indexes"]["merit"]["weights"]["y1"] = 3.0
    made.run(out=tmp_path, details=True)
    before = figures(canonblup.explain(tmp_path, "a9"), "merit", "before")
    assert [name for name, value in before.items() if value is not None] == ["value", "scaled"]


@slow
def test_curves_and_maternal_values(tmp_path):
    made = curved(1, ["genetic_curve", "maternal", "repeated"], traits=1, kinds=["legendre"])
    made.model["index"] = {"weights": {"y1_1": 1.0, "y1_maternal": 1.0}}
    values = made.run(out=tmp_path, details=True).breeding_values.filter(animal="a5")
    found = canonblup.explain(tmp_path, "a5").figures.filter(figure="value")
    expected = values.select("index", "y1", "y1_maternal").row(0, named=True)
    assert dict(found.select("trait", "now").rows()) == expected


@slow
def test_results_in_a_bucket(bucket, monthly):
    _, bull, *_ = two_runs(f"{bucket}/out")
    assert canonblup.explain(f"{bucket}/out", bull).text == canonblup.explain(monthly[0], bull).text
    with pytest.raises(InputError, match="nearest IDs are 'a17'"):
        canonblup.explain(f"{bucket}/out", "A17")


def test_bad_input_is_named(monthly, tmp_path):
    out = monthly[0]
    for results, animals, traits, message in (
        (out, ["a1", "A17", "kalf"], None, r"'A17'. The nearest IDs are 'a17'.*\n.* are 'calf'"),
        (out, "a1", "y11", "Did you mean 'y1'"),
        (out, [], None, "at least one ID"),
        (tmp_path, "a1", None, "there is no summary.json"),
        (herd().run(), "a1", None, "details=True"),
    ):
        with pytest.raises(InputError, match=message):
            canonblup.explain(results, animals, traits=traits)
    shutil.copytree(out, tmp_path / "copy")
    (tmp_path / "copy/sires.parquet").write_bytes(b"cut short")
    with pytest.raises(InputError, match="missing or damaged"):
        canonblup.explain(tmp_path / "copy", "a1")


@pytest.mark.parametrize(
    "typed", ["fr00012345", "FR0012345", "12345", "FR 000 12345", "FR12345", "XFR00012345"]
)
def test_the_nearest_id_is_found_among_many_like_it(typed):
    ids = "FR" + pl.int_range(0, 30_000, 3, eager=True).cast(pl.String).str.zfill(8)
    batches = (ids[start : start + 3000] for start in range(0, len(ids), 3000))
    assert nearest_ids([typed], batches)[typed][0] == "FR00012345"
