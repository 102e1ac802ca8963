"""What is particular to each method and model feature."""

import numpy as np
import polars as pl
import pytest
from tiers import cases

import canonblup
from populations import covariance, in_order, population

TIGHT = 1e-11


def with_common_scale(seed, features):
    """A population whose covariances are all diagonal on one scale, without being proportional."""
    case, random = population(seed, features, traits=3), np.random.default_rng(seed)
    back = np.linalg.cholesky(case.model["residual"]["covariance"])
    back = back @ np.linalg.qr(random.normal(size=(3, 3)))[0]

    def matrix(diagonal):
        return back * diagonal @ back.T

    direct, maternal = random.uniform(0.2, 1, (2, 3))
    cross = matrix(random.uniform(-0.7, 0.7, 3) * np.sqrt(direct * maternal))
    case.model["genetic"] = {"covariance": matrix(direct).tolist()}
    if "maternal" in features:
        joint = np.block([[matrix(direct), cross], [cross, matrix(maternal)]])
        case.model["genetic"] = {"covariance": joint.tolist(), "maternal": case.model["traits"]}
    for effect in case.model["random"].values():
        effect |= {"traits": case.model["traits"], "covariance": matrix(random.random(3)).tolist()}
    return case


@cases("seed", range(3), quick=[0])
@pytest.mark.parametrize("more", [[], ["maternal", "groups", "trait_effects", "weights"]])
@pytest.mark.parametrize("reduced", [False, True])
def test_diagonal_is_exact_where_the_covariances_allow(seed, more, reduced):
    case = with_common_scale(seed, ["gaps", "random", "permanent", "repeated", *more])
    result = case.run(method="diagonal", reduced=reduced, tolerance=TIGHT)
    assert case.error(result.breeding_values) < 1e-7
    assert not any("Approximate" in warning for warning in result.summary["warnings"])


def test_diagonal_refuses_other_covariances_before_any_work(tmp_path):
    case = population(1, ["random", "permanent", "repeated"], traits=3)
    with pytest.raises(canonblup.InputError, match=r"off-diagonal norm is 0\.\d+.*--approximate"):
        case.run(method="diagonal", out=tmp_path)
    assert not list(tmp_path.rglob("*.parquet"))


def test_approximate_diagonal_is_exact_for_the_substitute_covariances():
    """With two traits, the best rotation can be found by search."""
    case = population(2, ["gaps", "permanent", "repeated"])
    genetic, permanent = case.model["genetic"], case.model["random"]["pe"]
    units = np.sqrt(np.diag(case.model["residual"]["covariance"]))
    permanent |= {"traits": ["y1", "y2"], "covariance": covariance(np.random.default_rng(0), units)}
    result = case.run(method="diagonal", approximate=True, tolerance=TIGHT)
    assert any("Approximate" in warning for warning in result.summary["warnings"])
    assert case.error(result.breeding_values) > 1e-3

    angles = np.linspace(0, np.pi / 2, 400_001)
    turns = np.array([[np.cos(angles), np.sin(angles)], [-np.sin(angles), np.cos(angles)]])
    q = turns.transpose(2, 0, 1) @ np.linalg.inv(
        np.linalg.cholesky(case.model["residual"]["covariance"])
    )
    turned = [q @ np.array(e["covariance"]) @ q.transpose(0, 2, 1) for e in (genetic, permanent)]
    best = np.argmin(sum(matrix[:, 0, 1] ** 2 for matrix in turned))
    back = np.linalg.inv(q[best])
    for effect, matrix in zip((genetic, permanent), turned, strict=True):
        effect["covariance"] = back * np.diag(matrix[best]) @ back.T
    assert case.error(result.breeding_values) < 1e-4


def test_approximate_duplication_drops_residual_covariances_between_groups():
    case = population(3, ["gaps", "maternal", "weights"], traits=3)
    case.model["fixed"]["pen"] = {"traits": ["y2"]}
    result = case.run(trait_models="duplication", approximate=True, tolerance=TIGHT)
    case.model["residual"]["covariance"] *= np.array([[1, 0, 1], [0, 1, 0], [1, 0, 1]])
    assert case.error(result.breeding_values) < 1e-7


def test_exact_duplication_and_diagonal_are_refused_together():
    case = population(3, traits=2)
    case.model["fixed"]["pen"] = {"traits": ["y2"]}
    with pytest.raises(canonblup.InputError, match="cannot be combined"):
        case.run(trait_models="duplication", method="diagonal")


def test_reduced_model_keeps_only_parents_and_animals_with_several_records():
    case = population(4, ["repeated"])
    parents = {row[role] for row in case.pedigree for role in ("sire", "dam")}
    recorded = [record["animal"] for record in case.records]
    animals = {row["animal"] for row in case.pedigree}
    reducible = [animal for animal in animals - parents if recorded.count(animal) < 2]
    full, reduced = (case.run(reduced=flag).summary["equations"] for flag in (False, True))
    assert full - reduced == 2 * len(reducible) > 0


@cases("method", ["pcg", "jacobi", "block", "diagonal"], quick=[0])
@pytest.mark.parametrize("genetic", [[[1, 2], [2, 4]], [[1, 0], [0, 0]], [[0, 0], [0, 0]]], ids=str)
def test_semidefinite_genetic_covariance(method, genetic):
    case = population(5, ["gaps", "trait_effects"])
    units = np.sqrt(np.diag(case.model["residual"]["covariance"]))
    case.model["genetic"]["covariance"] = (genetic * np.outer(units, units)).tolist()
    assert case.error(case.run(method=method, reduced=True).breeding_values) < 1e-3


def test_base_is_subtracted_from_every_genetic_value():
    case = population(6, ["maternal", "groups"])
    plain = case.run(tolerance=TIGHT)
    case.model["base"] = {"column": "born", "value": 2001}
    based = case.run(tolerance=TIGHT)
    outputs = plain.breeding_values.columns[1:-1]
    base = [row["animal"] for row in case.pedigree if row["born"] == 2001]
    mean = in_order(plain.breeding_values, base)[outputs].to_numpy().mean(axis=0)
    np.testing.assert_allclose(
        based.breeding_values[outputs], plain.breeding_values[outputs].to_numpy() - mean, atol=1e-9
    )
    np.testing.assert_allclose(list(based.summary["base"].values()), mean)

    case.model["base"]["value"] = 1990
    with pytest.raises(canonblup.InputError, match=r"base\.value: no animal has '1990'"):
        case.run()


def test_group_solutions_are_those_of_an_unrecorded_member():
    case = population(7, ["groups", "maternal"])
    case.pedigree.append({"animal": "member", "sire": "G1", "dam": "G1", "born": 2000})
    result = case.run(tolerance=TIGHT)
    member = result.breeding_values.filter(animal="member")
    group = result.effects.filter(effect="genetic_group", level="G1")
    assert group["trait"].to_list() == member.columns[1:-1]
    np.testing.assert_allclose(group["estimate"], member.row(0)[1:-1], atol=1e-8)


def test_fixed_groups_have_one_origin_whatever_the_method():
    case = population(8, ["fixed_groups", "gaps"])
    first, second = (case.run(tolerance=TIGHT, method=m).breeding_values for m in ("pcg", "jacobi"))
    assert np.abs((first[:, 1:3] - second[:, 1:3]).to_numpy() / case.deviations()).max() < 1e-7


def test_fixed_groups_that_the_data_cannot_separate_get_a_warning():
    def warned(case):
        return any("not unique" in warning for warning in case.run().summary["warnings"])

    case = population(8, ["fixed_groups"])
    assert case.dense().is_unique()
    assert not warned(case)

    case.model["fixed"] = {"herd": {}}
    case.model["pedigree"]["groups"].append("imported")
    for k in range(3):
        case.pedigree.append({"animal": f"i{k}", "sire": "imported", "dam": "imported", "born": 1})
        case.records.append(case.records[k] | {"animal": f"i{k}", "herd": 99})
    assert not case.dense().is_unique()
    assert warned(case)


def test_random_effects_are_reported_in_the_users_units():
    case = population(9, ["random", "permanent", "repeated"], traits=1)
    reference, effects = case.dense(), case.run(tolerance=TIGHT, reduced=True).effects
    weights = reference.projection() @ reference.y
    for name, column in (("litter", "litter"), ("pe", "animal")):
        variance = case.model["random"][name]["covariance"][0][0]
        levels = np.array([record[column] for record, _ in reference.observations])
        found = effects.filter(effect=name)
        assert set(found["level"]) == set(levels) - {None}
        expected = [variance * weights[levels == level].sum() for level in found["level"]]
        np.testing.assert_allclose(found["estimate"], expected, atol=1e-7 * np.sqrt(variance))


def test_a_level_without_data_for_a_trait_has_no_estimate_for_it():
    case = population(10, ["confounded"])
    for record in case.records:
        record["y2"] = None if record["herd"] == 0 else record["y2"]
    result = case.run(tolerance=TIGHT)
    assert case.error(result.breeding_values) < 1e-7
    assert result.effects.filter(effect="herd", level="0")["trait"].to_list() == ["y1"]


@pytest.mark.parametrize("cause", ["constant", "groups of one"])
def test_records_that_carry_no_information_give_zero(cause):
    case = population(11)
    case.model["fixed"] = {"herd": {}}
    for k, record in enumerate(case.records):
        record |= {"y1": 0.1, "y2": 7.3} if cause == "constant" else {"herd": k}
    result = case.run(tolerance=TIGHT)
    assert result.breeding_values.select(pl.col("y1", "y2").abs().max()).max_horizontal()[0] < 1e-10


def test_a_cubic_in_calendar_years_is_as_exact_as_one_near_zero():
    case = population(12, ["gaps"], animals=45)
    case.model["fixed"]["trend"] = {"covariate": "size", "degree": 3}
    far = case.copy()
    for record in far.records:
        record["size"] += 2020
    assert case.error(far.run(tolerance=TIGHT).breeding_values) < 1e-7


@pytest.mark.parametrize("classes", [["herd"], ["sex", "herd"]])
def test_a_polynomial_within_levels_whose_ranges_lie_far_apart(classes):
    case = population(12, ["gaps", "repeated"], animals=45)
    case.model["fixed"] = {
        "group": {"columns": classes},
        "day": {"covariate": "size", "columns": ["herd"], "degree": 2},
    }
    far = case.copy()
    for record in far.records:
        record["size"] += 3650 * record["herd"]
    assert case.error(far.run().breeding_values) < 1e-3


@pytest.mark.parametrize("traits", [["y1"], ["y1", "y2"]])
def test_a_covariate_whose_range_differs_by_trait(traits):
    case = population(12, ["repeated"], animals=45)
    case.model["fixed"]["age"] = {"covariate": "size", "degree": 4, "traits": traits}
    for k, record in enumerate(case.records):
        record["y1" if k % 2 else "y2"] = None
    far = case.copy()
    for record in far.records[1::2]:
        record["size"] += 9999
    assert case.error(far.run(tolerance=TIGHT).breeding_values) < 1e-7


def test_doubtful_models_get_a_warning():
    case = population(12, ["fixed_groups", "random"], animals=200)
    case.model["fixed"]["day"] = {"covariate": "size", "columns": ["pen"]}
    case.pedigree[0]["dam"] = "rowless"
    for k, record in enumerate(case.records):
        record |= {"size": record["size"] + 2e5, "litter": str(k if k % 4 else 0)}
    warnings = " ".join(case.run().summary["warnings"])
    assert "'size' is far from zero" in warnings
    assert "such as 'rowless', have an unknown parent outside the fixed groups" in warnings
    assert "'0' is by far the commonest level of 'litter'" in warnings


def test_a_budget_below_the_equations_is_refused_with_the_amount():
    with pytest.raises(canonblup.InputError, match=r"need [\d.]+ kB of memory.*budget is 1\.0 kB"):
        population(13).run(memory="1kB")


@cases(("weight", "share"), [(1e3, 0.05), (1e8, 0.01), (1e8, 0.3), (1e-8, 0.3)], quick=[1])
@pytest.mark.parametrize("seed", [0, 2, 3])
def test_extreme_weights_keep_the_promise(weight, share, seed):
    case, random = population(seed, ["weights", "gaps"], animals=150), np.random.default_rng(seed)
    for record in case.records:
        record["w"] = weight if random.random() < share else 1.0
    assert case.error(case.run().breeding_values) < 1e-3
