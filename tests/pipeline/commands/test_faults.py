"""Small inputs that once misled, each with its right result from a dense solve."""

import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import canonblup
from canonblup import InputError, NotConvergedError

FAULTS = Path(__file__).parents[2] / "fixtures/faults"


@pytest.fixture
def run(monkeypatch):
    """Further keys are given by section, as in records={"merge_by": "animal"}."""

    def run(folder, file="model.toml", keys=None, **options):
        monkeypatch.chdir(FAULTS / folder)
        model = tomllib.loads(Path(file).read_text())
        return canonblup.run(
            model | {k: model[k] | of for k, of in (keys or {}).items()}, **options
        )

    return run


def value(result, animal, column="y"):
    return result.breeding_values.filter(animal=animal)[column].item()


def warnings(result):
    return "\n".join(result.summary["warnings"])


@pytest.mark.parametrize("variance", [1.0, "fixed"])
@pytest.mark.parametrize(("method", "within"), [("exact", 0.001), ("approximate", 0.02)])
def test_a_group_leaves_a_proven_bull_his_reliability(run, method, within, variance):
    keys = {"pedigree": {"group_variance": variance}}
    grouped = run("groups_reliability", keys=keys, reliability=method)
    plain = run("groups_reliability", "no_groups.toml", reliability=method)
    assert value(grouped, "B0", "y_reliability") == pytest.approx(0.745, abs=within)
    for animal in ("B1", "C0"):
        found, right = (value(of, animal, "y_reliability") for of in (grouped, plain))
        assert found == pytest.approx(right, abs=1e-6)


@pytest.mark.parametrize(
    ("folder", "mean"), [("permanent_column_copy", 0.456), ("second_curve_reliability", 0.378)]
)
def test_curves_within_an_animal(run, folder, mean):
    exact, approximate = (run(folder, reliability=way) for way in ("exact", "approximate"))
    right, found = (of.breeding_values["y_reliability"] for of in (exact, approximate))
    assert right.mean() == pytest.approx(mean, abs=0.001)
    assert (found - right).abs().mean() < 0.015
    assert warnings(approximate) == ""


@pytest.mark.parametrize(
    ("folder", "animal", "right", "words"),
    [
        ("one_id_two_animals", "T251", 0.594, "not of the same animal"),
        ("x_by_accession", "T165", -0.048, ""),
        ("marker_name_case", "T262", 1.139, ""),
        ("two_markers_one_position", "T280", 0.368, ""),
        ("wrong_cause_named", "T280", 0.368, ""),
        ("file_per_chromosome", "T280", 0.368, ""),
        ("genotype_matrix", "T280", 0.368, ""),
    ],
)
def test_genotypes_give_the_right_value(run, folder, animal, right, words):
    result = run(folder)
    assert value(result, animal) == pytest.approx(right, abs=0.001)
    assert words in warnings(result)
    assert len(result.summary["warnings"]) == result.problems.height == bool(words)


def test_files_that_count_their_own_rarer_alleles_are_refused(run):
    herd = run("minor_allele_batches")
    with pytest.raises(
        InputError, match="calves.snp: every marker counts the allele that is rarer"
    ):
        canonblup.predict(herd, "calves.snp")
    with pytest.raises(
        InputError, match="calves.snp: every marker counts the allele that is rarer"
    ):
        run("minor_allele_batches", keys={"genotypes": {"path": ["calves.snp", "herd.snp"]}})
    assert canonblup.predict(herd, "herd.snp").summary["warnings"] == []


def test_ids_out_of_step(run):
    assert "G correlates 0.01 with A22" in warnings(run("ids_out_of_step"))


def test_a_map_follows_the_calls(run):
    assert run("map_order").markers.top_k(1, by=pl.col("y").abs())["marker"].item() == "snp1"


def test_another_coding_is_named(run):
    with pytest.raises(InputError, match="b.bed: .*the coding A/B, and .* have A/C/G/T"):
        run("few_markers_left")


def test_a_swapped_sire_is_dropped_and_not_his_offspring(run):
    result = run("swapped_sire")
    assert result.breeding_values.filter(~pl.col("genotyped"))["animal"].to_list() == ["SIRE"]
    assert result.problems["animal"].to_list() == ["SIRE"]
    assert "20 of its 20" in result.problems["reason"][0]


def test_deletion_vectors_follow_the_whole_path(run):
    assert run("delta_same_names").breeding_values["animal"].to_list() == [*"bcde"]


def test_split_rows_are_warned_of_and_merged(run):
    assert 'merge_by = ["animal"]' in warnings(run("split_rows"))
    merged = run("split_rows", keys={"records": {"merge_by": ["animal"]}}, tolerance=1e-11)
    joined = run("split_rows", "joined.toml", tolerance=1e-11)
    assert (warnings(merged), merged.summary["records"]) == ("", 120)
    found, right = (of.breeding_values.sort("animal").drop("animal") for of in (merged, joined))
    np.testing.assert_allclose(found, right, atol=1e-9)


def test_a_confounded_group_is_named_among_hundreds(run):
    assert "not unique. Among them is 'G320'." in warnings(run("fixed_groups_confounded"))


def test_dates_of_spark(run):
    assert set(run("spark_dates").effects["level"]) == {"9999-12-31", "2020-01-02"}


def test_a_no_break_space(run):
    assert "'North\\xa0Farm' and 'North Farm' differ only by" in warnings(run("no_break_space"))


def test_fixed_groups_converge_without_a_polygenic_part(run):
    none, little = (
        run("fixed_groups_diverge", keys={"genotypes": {"polygenic": w}}).breeding_values["y0"]
        for w in (0, 1e-5)
    )
    assert (none - none.mean() - little + little.mean()).abs().max() < 0.005


def test_a_nearly_singular_residual_is_named_and_the_remedies_help(run):
    with pytest.raises(NotConvergedError, match="residual covariance is nearly singular") as error:
        run("near_singular")
    assert "weight" not in str(error.value)
    assert run("near_singular", tolerance=1e-12).summary["converged"]
    lower = {"residual": {"covariance": [[1, 0.99], [0.99, 1]]}}
    assert run("near_singular", keys=lower).summary["converged"]


def test_no_heterosis_is_a_value(run):
    assert warnings(run("zero_heterosis")) == ""


def test_rows_that_are_used_are_not_called_set_aside(run):
    result = run("set_aside_but_used")
    assert result.problems.height == 1
    assert "set aside" not in warnings(result)


@pytest.mark.parametrize("folder", ["keywords", "genomic_options", "no_pedigree"])
def test_blupf90_files_import_and_run(folder, tmp_path):
    converted = canonblup.import_blupf90(FAULTS / f"blupf90_{folder}/renum.par", out=tmp_path)
    result, model = canonblup.run(converted.model), tomllib.loads(converted.model.read_text())
    assert result.summary["records"] == converted.records
    if folder == "keywords":
        nested = [effect["covariate"] for effect in model["fixed"].values() if len(effect) == 2]
        assert nested == ["covariate4_in_column6", "covariate5_in_column6"]
    else:
        assert result.summary["genotypes"]["animals"] == 75
