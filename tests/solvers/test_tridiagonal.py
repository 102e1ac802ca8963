"""`reml --method tridiagonal` from end to end: against the dense likelihood, `ai` and ASReml."""

import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits
from tiers import cases, slow

import canonblup
from canonblup.io.errors import InputError
from canonblup.solvers.reml.fit import pack, unpack
from populations import Population, population


@pytest.fixture(autouse=True)
def _one_thread():
    """On matrices this small, threads only wait for each other."""
    with threadpool_limits(1):
        yield


def reml(case, method="tridiagonal", **options):
    return canonblup.reml(case.model, **case.frames(), method=method, workers=1, **options).summary


def reported(summary, key="covariance"):
    return pack(np.array(of[key], float) for of in summary["components"].values())


def simulated(seed, features=(), traits=1, animals=70):
    """Records drawn from the model itself, with the same fixed effects for all traits."""
    case = population(seed, features, traits, animals)
    for effect in case.model["fixed"].values():
        effect.pop("traits", None)
    units = np.sqrt(np.diag(case.model["residual"]["covariance"]))
    for section in (case.model["genetic"], *case.model["random"].values()):
        section["covariance"] = (np.outer(units, units) * (0.3 + 0.7 * np.eye(traits))).tolist()
    reference = case.dense()
    noise = np.linalg.cholesky(reference.v) @ np.random.default_rng(seed).normal(
        size=len(reference.y)
    )
    for (record, trait), value in zip(reference.observations, noise, strict=True):
        record[trait] = float(value + 10 * record["herd"] * ("herd" in case.model["fixed"]) + 100)
    return case


class DenseLikelihood:
    """On error contrasts, where V is linear in the parameters."""

    def __init__(self, case):
        case = case.copy()
        model = case.model
        model["genetic"]["covariance"] = np.eye(len(model["traits"]))  # it scales fixed groups
        reference = case.dense()
        sections = [model["genetic"], *model["random"].values(), model["residual"]]
        self.sizes = [len(model["traits"])] * len(sections)
        unit = reference.x / np.maximum(np.linalg.norm(reference.x, axis=0), 1e-300)
        ranks = [np.linalg.matrix_rank(unit[:, : j + 1], 1e-9) for j in range(unit.shape[1])]
        q, r = np.linalg.qr(reference.x[:, np.diff(ranks, prepend=0) > 0], mode="complete")
        contrasts, self.log_det = q[:, ranks[-1] :], 2 * np.log(np.abs(np.diag(r))).sum()
        self.y, derivatives = contrasts.T @ reference.y, []
        if model["pedigree"].get("group_variance") == "fixed":
            model["pedigree"]["group_variance"] = 1.0  # the contrasts are free of the groups
        for parameters in np.eye(len(pack(np.eye(size) for size in self.sizes))):
            for section, matrix in zip(sections, unpack(parameters, self.sizes), strict=True):
                section["covariance"] = matrix
            derivatives.append(contrasts.T @ case.dense().v @ contrasts)
        self.derivatives = np.array(derivatives)

    def __call__(self, parameters):
        v = np.tensordot(parameters, self.derivatives, 1)
        return -(np.linalg.slogdet(v)[1] + self.log_det + self.y @ np.linalg.solve(v, self.y)) / 2

    def standard_errors(self, parameters):
        inverse = np.linalg.inv(np.tensordot(parameters, self.derivatives, 1))
        working = self.derivatives @ (inverse @ self.y)
        return np.sqrt(np.diag(np.linalg.inv(working @ inverse @ working.T / 2)))

    def maximum(self, deviations):
        def parameters(x):
            factors = [deviations[:, None] * np.tril(f) for f in unpack(x, self.sizes)]
            return pack(f @ f.T for f in factors)

        start = pack(0.6 * np.eye(size) for size in self.sizes)
        found = minimize(lambda x: -self(parameters(x)), start, jac="3-point", tol=1e-7)
        return -found.fun, parameters(found.x)

    def profile(self, heritability, parameters):
        """For the first trait, whose genetic variance follows from its other variances."""

        def negative(x):
            factors = [np.tril(f) for f in unpack(x, self.sizes)]
            others = np.array([f[0, 0] for f in factors[1:]])
            factors[0][0, 0] = np.sqrt(others @ others * heritability / (1 - heritability))
            return -self(pack(f @ f.T for f in factors))

        start = pack(
            np.linalg.cholesky(m + 0.01 * np.eye(len(m))) for m in unpack(parameters, self.sizes)
        )
        return -minimize(negative, start, jac="3-point").fun


CASES = {
    "plain": (1, [], 1),
    "covariates": (2, ["covariates"], 1),
    "dependent classes": (3, ["confounded", "covariates"], 1),
    "selfing": (4, ["selfing"], 1),
    "inbreeding ignored": (5, ["selfing", "no_inbreeding"], 1),
    "weights": (6, ["weights"], 1),
    "repeated": (7, ["repeated", "weights"], 1),
    "random groups": (8, ["groups"], 1),
    "fixed groups": (9, ["fixed_groups"], 1),
    "litters": (10, ["random", "covariates"], 1),
    "weighted litters": (11, ["random", "weights", "groups"], 1),
    "permanent": (12, ["permanent", "repeated"], 1),
    "two traits": (13, ["covariates", "weights"], 2),
    "three traits": (14, ["repeated"], 3),
}


@cases("name", CASES, quick=[0])
def test_agrees_with_the_dense_likelihood_and_with_ai(name):
    case = simulated(*CASES[name], animals=70 if CASES[name][2] == 1 else 36)
    summary, other, dense = reml(case, chunk_rows=32), reml(case, "ai"), DenseLikelihood(case)
    found = reported(summary)
    best, expected = dense.maximum(np.sqrt(np.diag(case.model["residual"]["covariance"])))
    errors = dense.standard_errors(found)
    assert summary["log_likelihood"] == pytest.approx(dense(found), abs=1e-7)
    assert summary["log_likelihood"] == pytest.approx(best, abs=1e-6)
    assert_allclose((found - expected) / errors, 0, atol=1e-3)
    if not any(of["boundary"] for of in summary["components"].values()):
        assert_allclose(reported(summary, "standard_error"), errors, rtol=1e-6)
    assert summary["log_likelihood"] == pytest.approx(other["log_likelihood"], abs=1e-4)
    assert_allclose((found - reported(other)) / errors, 0, atol=2e-3)
    assert_allclose(*(reported(s, "standard_error") for s in (summary, other)), rtol=5e-3)
    assert np.all(np.diff([step["log_likelihood"] for step in summary["history"]]) >= 0)


def families(seed, sires=12, dams=30, offspring=150, traits=1, litter=0.0):
    """Unrecorded, unrelated parents, and a heritability of a half."""
    random, names = np.random.default_rng(seed), [f"y{j}" for j in range(traits)]
    sire, dam = random.integers(sires, size=offspring), random.integers(dams, size=offspring)
    y = random.normal(size=(sires, traits))[sire] / 2 + random.normal(size=(dams, traits))[dam] / 2
    y += np.sqrt(1.5) * random.normal(size=y.shape) + litter * random.normal(size=(dams, 1))[dam]
    pedigree = [
        {"animal": f"o{i}", "sire": f"s{sire[i]}", "dam": f"d{dam[i]}"} for i in range(offspring)
    ]
    records = [
        {
            "animal": f"o{i}",
            "nest": int(dam[i]),
            "w": 1.0,
            **dict(zip(names, y[i].tolist(), strict=True)),
        }
        for i in range(offspring)
    ]
    model = {"traits": names, "pedigree": {}, "records": {}, "fixed": {}, "random": {}}
    model |= {name: {"covariance": np.eye(traits).tolist()} for name in ("genetic", "residual")}
    model["random"] = {"nest": {"covariance": 1.0}} if litter else {}
    return Population(model, pedigree, records)


@cases(
    ("options", "weight"),
    [({}, 1), ({}, 3), ({"litter": 0.8}, 1), ({"litter": 0.8}, 3), ({"traits": 2}, 3)],
    quick=[0, 2],
    ids=str,
)
def test_the_profile_and_its_interval(options, weight):
    case = families(3, offspring=100, **options)
    case.model["records"]["weight"] = "w"
    for record in case.records:
        record["w"] = float(weight)
    result = canonblup.reml(case.model, **case.frames(), method="tridiagonal")
    summary, dense = result.summary, DenseLikelihood(case)
    low, high = summary["heritability_interval"]["y0"]
    assert 0 <= low < summary["heritability"]["y0"]["estimate"] < high <= 1
    assert (low, high) != (0, 1)
    for end in {low, high} - {0, 1}:
        fall = summary["log_likelihood"] - dense.profile(end, reported(summary))
        assert 2 * fall == pytest.approx(3.841459, abs=1e-3)
    curve = result.profile.filter(trait="y0")
    assert curve["log_likelihood"].max() == pytest.approx(summary["log_likelihood"], abs=1e-7)
    assert (curve["heritability"][0], curve["heritability"][-1]) == (0, 1)
    for _, heritability, value in curve[[2, len(curve) // 2, -3]].rows():
        assert value == pytest.approx(dense.profile(heritability, reported(summary)), abs=1e-3)


@cases(
    ("search", "options"),
    [("paper", {}), ("em", {}), ("paper", {"litter": 0.8}), ("em", {"traits": 2})],
    quick=[0],
    ids=str,
)
def test_the_iterations_reach_the_maximum_on_their_own(search, options):
    case = families(3, offspring=200, **options)
    summary = reml(case, search=search)
    assert {step["step"] for step in summary["history"]} == {"start", search}
    assert not summary["warnings"]
    assert_allclose(reported(summary), reported(reml(case)), rtol=1e-4)


def full_sibs(y):
    """Unrelated families, a row of `y` each."""
    case, (count, size) = families(0, offspring=1), np.shape(y)
    members = [(f"o{k}_{i}", k, float(y[k][i])) for k in range(count) for i in range(size)]
    case.pedigree = [{"animal": a, "sire": f"s{k}", "dam": f"d{k}"} for a, k, _ in members]
    case.records = [{"animal": a, "nest": k, "y0": value} for a, k, value in members]
    return case


ALIKE = [[1, 5, 9.1], [2, 5, 8], [0, 4.9, 10], [3, 4, 8]]
APART = [[1, 1.1, 0.9], [5, 5.2, 5.1], [9, 8.8, 9.1], [3, 3.1, 2.8]]


@pytest.mark.parametrize("search", ["profile", "paper", "em"])
def test_a_genetic_variance_of_zero_is_reported_as_such(search):
    summary = reml(full_sibs(ALIKE), search=search)
    genetic, residual = summary["components"].values()
    assert (genetic["covariance"], genetic["standard_error"]) == ([[0]], [[None]])
    assert "boundary" in genetic["boundary"]
    assert residual["covariance"][0][0] == pytest.approx(np.var(ALIKE, ddof=1))
    assert summary["heritability_interval"]["y0"][0] == 0
    assert any("profile search" in w for w in summary["warnings"]) == (search != "profile")


def test_equal_family_means_are_a_boundary_not_a_confounding():
    y = [[1, 5, 9], [2, 5, 8], [0, 5, 10], [3, 4, 8]]
    summary = reml(full_sibs(y))
    genetic, residual = summary["components"].values()
    assert "boundary" in genetic["boundary"]
    assert summary["not_identified"] == []
    assert residual["standard_error"][0][0] == pytest.approx(np.var(y, ddof=1) * np.sqrt(2 / 11))


def test_a_residual_variance_of_zero_is_reported_and_can_be_run():
    case = full_sibs(APART)
    result = canonblup.reml(case.model, **case.frames(), method="tridiagonal")
    assert "boundary" in result.summary["components"]["residual"]["boundary"]
    assert result.summary["heritability"]["y0"]["estimate"] == pytest.approx(1)
    assert result.summary["heritability_interval"]["y0"][1] == 1
    case.model |= {name: result.model[name] for name in ("genetic", "residual")}
    assert case.error(case.run().breeding_values) < 1e-3


def test_a_singular_genetic_matrix_is_reported_as_such():
    case = full_sibs(np.random.default_rng(0).normal(size=(30, 4)) + np.arange(30)[:, None] % 2)
    for record, noise in zip(case.records, np.tile([1, -1, 2, -2], 30), strict=True):
        record["y1"] = record["y0"] + float(noise)  # none of it between the families
    case.model = {"traits": ["y0", "y1"]}
    summary = reml(case)
    assert "rank 1 of 2" in summary["components"]["genetic"]["boundary"]
    assert summary["components"]["genetic"]["correlation"][0][1] == pytest.approx(1)
    assert summary["log_likelihood"] == pytest.approx(reml(case, "ai")["log_likelihood"], abs=1e-5)


@pytest.mark.parametrize(
    ("random", "names"),
    [
        ({"nest": {}}, ["genetic", "nest", "residual"]),
        ({"own": {"columns": ["animal"]}}, ["own", "residual"]),
    ],
)
def test_components_that_cannot_be_told_apart_are_named(random, names):
    noise = np.random.default_rng(1).normal(size=(20, 5))
    case = full_sibs(noise[:, :4] + 0.6 * noise[:, 4:])
    plain = reml(case)["log_likelihood"]
    case.model["random"] = random
    summary = reml(case)
    assert summary["not_identified"] == [names]
    assert summary["log_likelihood"] == pytest.approx(plain, abs=1e-6)


def test_unrelated_animals_leave_the_heritability_open():
    summary = reml(full_sibs(np.arange(9.0)[:, None] ** 2))
    assert summary["not_identified"] == [["genetic", "residual"]]
    assert summary["heritability_interval"]["y0"] == [0, 1]


def test_units_of_traits_and_weights_do_not_matter():
    case = families(3, traits=2)
    plain = reml(case)
    case.model = {key: case.model[key] for key in ("traits", "pedigree")}
    case.model["records"] = {"weight": "w"}
    for record in case.records:
        record |= {"y0": 1e-5 * record["y0"], "y1": 1e9 + 1e5 * record["y1"], "w": 1e-7}
    units = np.outer([1, 1, 1e-7], [1e-10, 1, 1e10])[1:].ravel()
    summary = reml(case)
    assert_allclose(reported(summary) / units, reported(plain), rtol=1e-5)
    assert summary["log_likelihood"] == pytest.approx(plain["log_likelihood"], abs=1e-6)


def test_a_fixed_effect_with_thousands_of_levels():
    case = families(0, sires=20, dams=40, offspring=9000)
    random = np.random.default_rng(0)
    herds, ages = random.integers(3000, size=9000), random.normal(700, 20, 9000)
    frames = case.frames()
    frames["records"] = frames["records"].with_columns(
        pl.col("y0") + 5 * np.sin(herds) + ages / 10, herd=herds, age=ages, pen=herds % 7
    )
    fixed = {"herd": {}, "pen": {}, "age": {"covariate": "age", "degree": 2}}
    one, other = (
        canonblup.reml(case.model | {"fixed": fixed}, **frames, method=m, chunk_rows=2048).summary
        for m in ("tridiagonal", "ai")
    )
    assert one["log_likelihood"] == pytest.approx(other["log_likelihood"], abs=1e-6)
    for key in ("covariance", "standard_error"):
        assert_allclose(reported(one, key), reported(other, key), rtol=1e-4)


def test_a_column_for_each_recorded_animal_where_parents_outnumber_them():
    case = simulated(1, ["weights", "random"], animals=230)
    summary = reml(case)
    assert summary["log_likelihood"] == pytest.approx(
        DenseLikelihood(case)(reported(summary)), abs=1e-7
    )
    assert summary["log_likelihood"] == pytest.approx(reml(case, "ai")["log_likelihood"], abs=1e-4)


@pytest.mark.parametrize(
    ("features", "traits", "reason"),
    [
        (["maternal"], 1, "maternal"),
        (["random", "permanent"], 1, "'litter', 'pe'"),
        (["random"], 2, "single trait"),
        (["trait_effects"], 4, "same fixed effects"),
        (["gaps"], 2, "lack 'y1'"),
    ],
)
def test_a_model_out_of_reach_is_refused(features, traits, reason):
    with pytest.raises(InputError, match=f"{reason}.*Use --method ai"):
        reml(population(0, features, traits))


@pytest.mark.parametrize(
    ("parents", "memory", "reason"), [(9000, None, "8,000 at most"), (3000, "600MB", "--memory")]
)
def test_a_size_out_of_reach_is_refused(parents, memory, reason):
    case = full_sibs(np.random.default_rng(0).normal(size=(parents // 2, 3)))
    with pytest.raises(InputError, match=f"{parents + 1:,} rows.*{reason}.*Use --method ai"):
        reml(case, memory=memory)


def test_data_without_information_are_refused():
    with pytest.raises(InputError, match="'y0' does not vary"):
        reml(full_sibs(np.full((4, 3), 0.1)))
    case = full_sibs(ALIKE)
    case.model["fixed"] = {"own": {"columns": ["animal"]}}
    with pytest.raises(InputError, match="0 degree"):
        reml(case)
    case = families(0, traits=2)
    with pytest.raises(InputError, match="single trait"):
        reml(case, search="paper")
    for record in case.records:
        record["y1"] = 3 * record["y0"] + 1
    with pytest.raises(InputError, match="'y0', 'y1', one is a linear function"):
        reml(case)


@pytest.mark.parametrize("options", [{}, {"traits": 2}, {"litter": 1}], ids=str)
def test_a_likelihood_without_a_maximum_is_refused(options):
    case = families(1, offspring=40, **options)
    case.records *= 2
    with pytest.raises(InputError, match="no maximum"):
        reml(case)


@slow
def test_the_command_writes_the_profile(tmp_path, cli):
    model = families(3).write(tmp_path)
    done = cli("reml", model, "--out", tmp_path / "out", "--method", "tridiagonal")
    assert done.returncode == 0, done.stderr
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    profile = pl.read_parquet(tmp_path / "out/profile.parquet")
    inside = profile.filter(pl.col("log_likelihood") > summary["log_likelihood"] - 1.92074)
    ends = inside["heritability"].min(), inside["heritability"].max()
    assert summary["heritability_interval"]["y0"] == pytest.approx(ends, abs=1e-4)


@cases(
    ("data", "trait", "fixed", "estimates", "errors", "log_likelihood"),
    [
        ("sim_gryphon", "bwt", {"sex": {}}, [3.060441, 2.938412], [0.52436, 0.41615], -1165.093),
        ("pic_pig", "t1", {}, [0.1132745, 1.3473205], [0.040442, 0.050017], -1927.0317),
        ("pic_pig", "t5", {}, [1579.022, 1953.383], [153.67, 110.47], -14420.524),
    ],
    quick=[0],
)
def test_published_asreml_results(shared, data, trait, fixed, estimates, errors, log_likelihood):
    tables = {name: shared / "data" / data / f"{name}.csv" for name in ("pedigree", "records")}
    model = {"traits": [trait], "fixed": fixed}
    summary = canonblup.reml(model, **tables, method="tridiagonal").summary
    assert_allclose(reported(summary), estimates, rtol=1e-5)
    assert_allclose(reported(summary, "standard_error"), errors, rtol=1e-4)
    assert summary["log_likelihood"] == pytest.approx(log_likelihood, abs=1e-3)
