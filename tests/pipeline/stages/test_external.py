"""External proofs: as records of a dense model, and against a joint evaluation."""

import numpy as np
import polars as pl
import pytest
from curved import curved
from tiers import cases

import canonblup
import dense
from canonblup.solvers.pedigree.relationship import Pedigree
from canonblup.solvers.proofs.deregression import prior_gradient
from canonblup.solvers.proofs.external import own_weights
from populations import in_order, population


def tree(count=40):
    """A pedigree without loops, and its relationships."""
    sire, dam = np.full((2, count), -1, np.int32)
    sire[count // 2 :], dam[count // 2 + 4 :] = np.arange(count // 2) % 4, np.arange(4, count // 2)
    parents = dict(enumerate(zip(sire.tolist(), dam.tolist(), strict=True)))
    precision = 1 / (1 - (sire >= 0) / 4 - (dam >= 0) / 4)
    pedigree = Pedigree(sire, dam, precision, np.array([0, count // 2, count]))
    return pedigree, dense.relationships(parents)[1]


def test_weights_and_gradient_against_dense_algebra():
    (pedigree, a), random = tree(), np.random.default_rng(0)
    correlations, has = np.array([[1, 0.6], [0.6, 1]]), random.random((40, 2)) < 0.7
    weights, v = has * random.uniform(0.3, 8, has.shape), np.kron(a, correlations)
    errors = np.diag(np.linalg.inv(np.linalg.inv(v) + np.diag(weights.ravel()))).reshape(40, 2)
    found = own_weights(pedigree, correlations, np.where(has, 1 - errors, np.nan))
    np.testing.assert_allclose(found, weights, rtol=0.02)

    proofs, at = np.where(has, random.normal(3, 1, has.shape), np.nan), has.ravel()
    inverse, x = np.linalg.inv(v[np.ix_(at, at)]), np.tile(np.eye(2), (40, 1))[at]
    k = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    gradient = prior_gradient(pedigree, proofs, np.linalg.inv(correlations))
    np.testing.assert_allclose(gradient[has], k @ proofs[has], atol=1e-8)


def proofs_of(result, animals, traits, shift=0.0):
    names = [name for trait in traits for name in (trait, f"{trait}_reliability")]
    table = result.breeding_values.filter(pl.col("animal").is_in(list(animals)))
    return table.select("animal", *names).with_columns(pl.col(traits) + shift)


@cases(
    "features",
    [
        ["gaps", "permanent", "repeated", "maternal", "covariates", "groups"],
        ["genetic_curve", "permanent_curve", "fixed_curve", "classes", "weights"],
        ["grandsire_effect", "random", "breaks"],
        ["foster"],
    ],
    quick=[0, 1],
    ids=str,
)
def test_proofs_are_records_of_the_direct_effect_alone(features, monkeypatch):
    """The dense model is given the records that the run made of them."""
    people, made = curved(3, features, kinds=["legendre"]), []
    traits, random = people.model["traits"], np.random.default_rng(0)
    deviation = np.sqrt(
        np.diag(people.model["residual"]["covariance"])
        if "by" not in people.model["residual"]
        else np.ones(2)
    )
    bulls = [f"a{k}" for k in range(0, 30, 2)]
    table = {"animal": bulls} | {
        t: 50 + sd * random.normal(size=15) for t, sd in zip(traits, deviation, strict=True)
    }
    table |= {f"{t}_reliability": random.uniform(0.6, 0.95, 15) for t in traits}
    people.model["external"] = {"abroad": {"path": pl.DataFrame(table)}}
    from canonblup.stages.prepare import external

    def spy(job, data, *given, real=external._records):
        rows, *rest = found = real(job, data, *given)
        made.extend([data.books["animal"].shown(data.animals.code[rows]).to_list(), *rest])
        return found

    monkeypatch.setattr(external, "_records", spy)
    result = people.run(tolerance=1e-11, chunk_rows=12, reliability="exact", details=True)

    reference = people.dense()
    width = len(reference.outputs)
    mean = np.array([0.5**0.5, 0, 0]) if "genetic_curve" in features else np.ones(1)
    z = np.zeros((len(made[0]), reference.z.shape[1]))
    for k, (animal, j) in enumerate(zip(*made[:2], strict=True)):
        rows = reference.shown.reshape(-1, width)[reference.animals.index(animal)]
        z[k, rows[j : 2 * len(mean) : 2]] = mean
    from scipy.linalg import block_diag

    own = z[:, reference.shown]
    across = own @ reference.genetic @ reference.z.T
    among = own @ reference.genetic @ z.T + np.diag(1 / made[3])
    reference.v = np.block([[reference.v, across.T], [across, among]])
    reference.x = block_diag(reference.x, np.eye(2)[made[1]])
    reference.y, reference.z = np.append(reference.y, made[2]), np.vstack([reference.z, z])
    found = in_order(result.breeding_values, reference.animals).select(reference.outputs)
    np.testing.assert_allclose(
        (found.to_numpy() - reference.solve()[0]) / people.deviations(), 0, atol=1e-6
    )
    if "groups" not in features:
        links = (
            np.kron(mean, np.eye(2)[0])
            @ reference.genetic.reshape(-1, width, z.shape[1])[:, : 2 * len(mean)]
        )
        prior = np.einsum(
            "ik,k->i",
            links[
                np.arange(len(links))[:, None],
                reference.shown.reshape(-1, width)[:, : 2 * len(mean)],
            ],
            np.kron(mean, np.eye(2)[0]),
        )
        links = links @ reference.z.T
        expected = np.einsum("ij,ij->i", links @ reference.projection(), links) / prior
        np.testing.assert_allclose(
            in_order(result.breeding_values, reference.animals)["y1_reliability"],
            expected,
            atol=1e-6,
        )
    people.model.pop("external")
    national = people.run(details=True)
    assert result.details["records"].equals(national.details["records"])
    assert result.sires["offspring"].equals(national.sires["offspring"])


@pytest.fixture(scope="module")
def countries():
    """A fifth of the herds are ours. Sixty related bulls have daughters in all of them."""
    random, genetic = np.random.default_rng(1), np.array([[0.3, 0.12], [0.12, 0.2]])
    residual = np.array([[0.7, 0.1], [0.1, 0.8]])

    def draw(count, covariance):
        return random.multivariate_normal([0, 0], covariance, count)

    sire = np.concatenate(
        [np.full(10, -1), random.integers(10, size=50), random.integers(60, size=4000)]
    )
    values = draw(len(sire), genetic) * np.where(sire < 0, 1, 0.75**0.5)[:, None]
    for rows in (slice(10, 60), slice(60, None)):
        values[rows] += values[sire[rows]] / 2
    herd = random.integers(100, size=4000)
    y = values[60:] + draw(100, np.eye(2))[herd] + draw(4000, residual)
    pedigree = pl.DataFrame({"animal": np.arange(len(sire)) + 1, "sire": sire + 1, "dam": 0})
    records = pl.DataFrame(
        {"animal": pedigree["animal"][60:], "herd": herd, "a": y[:, 0], "b": y[:, 1]}
    )
    model = {"traits": ["a", "b"], "pedigree": {}, "records": {}, "fixed": {"herd": {}}}
    model |= {"genetic": {"covariance": genetic}, "residual": {"covariance": residual}}

    def run(records, reliability="exact", **external):
        own = model | ({"external": {"abroad": external}} if external else {})
        return canonblup.run(own, pedigree=pedigree, records=records, reliability=reliability)

    def bulls(result, shift=0.0):
        return proofs_of(result, map(str, range(1, 61)), ["a", "b"], shift)

    ours = records.filter(pl.col("herd") < 20)
    return run, bulls, ours, records.filter(pl.col("herd") >= 20), bulls(run(records))


def assert_near(found, joint, values=0.12):
    """The source's mean makes the error of the bulls' common level count once more, so their
    reliabilities may fall short by its variance, 1 / 1' inv(A) 1."""
    for trait, variance in (("a", 0.3), ("b", 0.2)):
        assert (found[trait] - joint[trait]).std() < values * variance**0.5
        name = f"{trait}_reliability"
        assert 0 < (joint[name] - found[name]).mean() < 1 / (10 + 50 / 3)
        assert (joint[name] - found[name]).std() < 0.01


@cases("reliability", ["exact", "approximate"], quick=[0])
def test_foreign_proofs_stand_for_the_foreign_records(countries, reliability):
    run, bulls, ours, theirs, joint = countries
    result = run(ours, reliability, path=bulls(run(theirs), 7.0))
    assert_near(bulls(result), joint)
    means = result.effects.filter(effect="external", level="abroad")["estimate"]
    np.testing.assert_allclose(means, 7.0, atol=0.1)
    assert result.summary["records"] == ours.height


def test_our_own_records_count_once(countries):
    run, bulls, ours, _, joint = countries
    abroad = joint.with_columns(pl.col("a", "b") + 3)
    assert_near(bulls(run(ours, path=abroad, sent=bulls(run(ours), -1.0))), joint, 0.05)


def test_a_trait_may_have_external_proofs_only(countries):
    run, bulls, ours, _, joint = countries
    result = run(ours.with_columns(b=None), path=joint.select("animal", "b", "b_reliability"))
    assert np.corrcoef(bulls(result)["b"], joint["b"])[0, 1] > 0.97
    assert not [warning for warning in result.summary["warnings"] if "observation" in warning]


def with_proofs(tmp_path, lines):
    people = population(0, traits=1)
    people.model["external"] = {"abroad": {"path": "foreign.csv"}}
    (tmp_path / "foreign.csv").write_text("\n".join(["animal,y1,y1_reliability", *lines]) + "\n")
    return people.write(tmp_path)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["a0,1,0.5", "a2,2,85"], "foreign.csv, row 3: 'a2' has y1_reliability = 85"),
        (["a0,1,"], "foreign.csv, row 2: 'a0' has y1 = 1.*Give each its y1_reliability"),
        (["a0,1,0.5", "a0,2,0.6"], "row 3: 'a0'.*Keep one row"),
        (["a0,n.a.,0.5"], r"row 2.*'missing' in \[external.abroad\]"),
        (["a0,,0.5"], "no proof of 'y1'"),
        (["A0,1,0.5"], "not in the pedigree, such as 'A0'"),
    ],
)
def test_faults_are_named(tmp_path, lines, message):
    with pytest.raises(canonblup.InputError, match=f"(?s){message}"):
        canonblup.run(model := with_proofs(tmp_path, lines))
    assert len(canonblup.check(model).errors) == 1


def test_the_remedy_for_an_unknown_code_helps_and_a_bare_reliability_is_named(tmp_path):
    model = with_proofs(tmp_path, ["a0,1,0.5", "a2,n.a.,0.7"])
    section = "[external.abroad]"
    model.write_text(model.read_text().replace(section, f'{section}\nmissing = ["n.a."]'))
    warnings = canonblup.run(model).summary["warnings"]
    assert any("row 3: 1 reliabilities of 'y1' have no proof" in text for text in warnings)


def test_a_bull_whom_the_pedigree_lacks_is_listed(tmp_path):
    model = with_proofs(tmp_path, ["a0,1,0.5", "a2,3,0.7", "nobody,2,0.9"])
    first = canonblup.run(model, out=tmp_path / "out")
    assert first.problems.select("file", "row", "animal").rows() == [("foreign.csv", 4, "nobody")]
    assert any("'nobody'" in warning for warning in first.summary["warnings"])
    with_proofs(tmp_path, ["a0,1,0.5", "a2,-3,0.7"])
    again = canonblup.run(model, out=tmp_path / "out")
    assert again.summary["reasons"] == ["external.abroad changed"]
    assert again.problems.is_empty()
    np.testing.assert_allclose(
        again.breeding_values["y1"],
        canonblup.run(model).breeding_values["y1"],
        atol=2e-3 * population(0, traits=1).deviations()[0],
    )
