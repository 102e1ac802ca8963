"""The comparison of a rerun with the last published result."""

import json

import numpy as np
import polars as pl
import pytest

import canonblup
from canonblup.io.location import Location
from canonblup.stages.publish.comparison import compare
from populations import population


def test_figures_are_those_of_the_two_published_tables(tmp_path):
    herd = population(1, ["maternal", "gaps"], animals=40)
    herd.pedigree.append({"animal": "sold", "sire": "a0", "dam": "a1", "born": 2003})
    first = herd.run(out=tmp_path)
    assert "comparison" not in first.summary
    assert not (tmp_path / "movers.parquet").exists()

    herd.pedigree = herd.pedigree[-2::-1]
    herd.pedigree += [{"animal": name, "sire": "a2", "dam": "a3", "born": 2003} for name in "xy"]
    del herd.records[-3:]
    second = herd.run(out=tmp_path, csv=True)
    found = json.loads((tmp_path / "summary.json").read_text())["comparison"]
    assert found == second.summary["comparison"]
    assert (found["animals_added"], found["animals_removed"]) == (2, 1)
    assert found["records_added"] == second.summary["records"] - first.summary["records"] < 0

    both = first.breeding_values.join(second.breeding_values, on="animal")
    movers, outputs = pl.read_parquet(tmp_path / "movers.parquet"), herd.dense().outputs
    assert list(found["traits"]) == outputs
    for trait, deviation in zip(outputs, herd.deviations(), strict=True):
        before, after = both[trait].to_numpy(), both[f"{trait}_right"].to_numpy()
        change = (after - before) / deviation
        assert found["traits"][trait] == pytest.approx(
            {
                "correlation": np.corrcoef(before, after)[0, 1],
                "mean_shift": np.mean(after - before),
                "mean_shift_sd": change.mean(),
                "largest_change_sd": np.abs(change).max(),
            }
        )
        at = int(np.abs(change).argmax())
        top = movers.filter(trait=trait).row(0)
        assert top == pytest.approx((both["animal"][at], trait, before[at], after[at], change[at]))
    assert movers["change_sd"].abs().is_sorted(descending=True)
    assert found["movers"][:10] == movers.head(10).to_dicts()
    assert pl.read_csv(tmp_path / "movers.csv").shape == movers.shape


def test_unchanged_input_is_compared_too(tmp_path):
    herd = population(2)
    herd.run(out=tmp_path)
    herd.records.pop()
    herd.run(out=tmp_path)
    same = {"correlation": 1, "mean_shift": 0, "mean_shift_sd": 0, "largest_change_sd": 0}
    assert herd.run(out=tmp_path).summary["comparison"] == {
        "animals_added": 0,
        "animals_removed": 0,
        **{f"records_{how}": 0 for how in ("added", "new", "removed", "corrected")},
        "traits": {"y1": same, "y2": same},
        "movers": [],
        "sires": {"traits": {"y1": same, "y2": same}, "movers": []},
    }
    for name in ("movers", "sire_movers"):
        assert pl.read_parquet(tmp_path / f"{name}.parquet").shape == (0, 5)


def test_indexes_are_compared_and_sires_are_listed_apart(tmp_path):
    herd = population(1, ["groups"], animals=40)
    herd.model["indexes"] = {"merit": {"weights": {"y1": 2.0, "y2": -1.0}}}
    first = herd.run(out=tmp_path).breeding_values
    herd.model["index"] = {"weights": {"y1": 1.0}}  # the first run has nothing to compare it with
    herd.pedigree.reverse()
    del herd.records[-5:]
    second = herd.run(out=tmp_path)
    deviation = (np.array([2, -1]) @ herd.model["genetic"]["covariance"] @ [2, -1]) ** 0.5
    both = first.join(second.breeding_values, on="animal")
    both = both.with_columns(change=(pl.col("merit_right") - pl.col("merit")) / deviation)
    sires = both.filter(pl.col("animal").is_in([row["sire"] for row in herd.pedigree]))
    assert 3 < sires.height < 20
    found = second.summary["comparison"]
    for name, of, among in (("movers", found, both), ("sire_movers", found["sires"], sires)):
        assert list(of["traits"]) == ["y1", "y2", "merit"]
        assert of["traits"]["merit"]["mean_shift_sd"] == pytest.approx(among["change"].mean())
        movers = pl.read_parquet(tmp_path / f"{name}.parquet")
        assert of["movers"][:10] == movers.head(10).to_dicts()
        movers = movers.filter(trait="merit").sort("animal")
        assert movers["animal"].to_list() == sorted(among["animal"])
        np.testing.assert_allclose(movers["change_sd"], among.sort("animal")["change"])


def test_a_failed_run_is_no_baseline(tmp_path):
    herd = population(3)
    herd.run(out=tmp_path)
    del herd.records[-4:]
    with pytest.raises(canonblup.NotConvergedError):
        herd.run(out=tmp_path, max_passes=3)
    assert herd.run(out=tmp_path).summary["comparison"]["records_added"] == -4


def test_undefined_figures_are_null_and_new_traits_are_left_out(tmp_path):
    herd = population(4, traits=3)
    whole = herd.copy().model
    herd.model["traits"] = ["y1", "y2"]
    herd.model["genetic"]["covariance"] = herd.model["residual"]["covariance"] = [[1, 0], [0, 1]]
    herd.run(out=tmp_path)
    herd.model = whole
    herd.model["genetic"]["covariance"] = [[1, 0, 0], [0, 0, 0], [0, 0, 1]]
    traits = herd.run(out=tmp_path).summary["comparison"]["traits"]
    assert list(traits) == ["y1", "y2"]
    assert traits["y2"]["correlation"] is traits["y2"]["largest_change_sd"] is None


@pytest.mark.parametrize("shared_animals", [0, 1, 300_000])
def test_tables_of_several_batches_in_any_order(tmp_path, shared_animals):
    random = np.random.default_rng(0)
    old = pl.DataFrame({"y": random.normal(size=300_000)}).with_row_index("animal")
    old = old.cast({"animal": pl.String})
    new = old.head(shared_animals).with_columns(pl.col("y") + pl.int_range(pl.len()) + 1)
    new = pl.concat([new, pl.DataFrame({"animal": ["007"], "y": [1.0]})])
    old.write_parquet(tmp_path / "old")
    new.sample(fraction=1, shuffle=True, seed=1).write_parquet(tmp_path / "new")
    tables, sires = (Location.of(tmp_path / name) for name in ("old", "new")), np.arange(1)
    found, movers, _ = compare(*tables, {"y": 2}, sires)
    assert (found["animals_added"], found["animals_removed"]) == (1, 300_000 - shared_animals)
    expected = np.arange(shared_animals)[::-1][:1000]
    assert movers["animal"].to_list() == list(map(str, expected))
    np.testing.assert_allclose(movers["change_sd"], (expected + 1) / 2)
    json.dumps(found, allow_nan=False)


def test_records_that_come_and_go_are_counted_apart(tmp_path, caplog):
    caplog.set_level("INFO", "canonblup")
    herd = population(1, ["repeated", "permanent", "covariates"], animals=60)
    later, herd.records = herd.records[-18:], herd.records[:-18]
    herd.run(store=tmp_path)
    herd.records = [*later, *herd.records[:12:-1]]
    herd.records[-1]["y1"] += 1
    found = herd.run(store=tmp_path).summary["comparison"]
    counts = [found[f"records_{how}"] for how in ("added", "new", "removed", "corrected")]
    assert counts == [5, 19, 14, 1]
    assert "19 records added, 14 removed (both count 1 with new values)" in caplog.text
    herd.model["fixed"]["pen"] = {}
    assert herd.run(store=tmp_path).summary["comparison"]["records_removed"] == 0
