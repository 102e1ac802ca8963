"""The parts of a breeding value and the sires' figures, against dense rows and textbooks."""

import numpy as np
import polars as pl
import pytest
from curved import curved
from dense_proofs import Rows
from genotyped import genotyped
from tiers import cases

import canonblup
import dense
from populations import Population, in_order, population

PARTS = ["parents", "own", "progeny", "genomic", "base"]
TIGHT = {"details": True, "tolerance": 1e-11}


def wide(table, column, animals, outputs):
    found = table.pivot("trait", index="animal", values=column)
    return in_order(found, animals).select(outputs).to_numpy().astype(float)


def weights_of(people, result, labels):
    """Outputs x labels, as the published columns show them."""
    outputs = result.details["trait"].unique(maintain_order=True).to_list()
    weights = np.array([[name == label for label in labels] for name in outputs], float)
    for k, name in enumerate(outputs):
        if name not in labels:
            stem = name.removesuffix("_total")
            own = [n for n, label in enumerate(labels) if label.rpartition("_")[0] == stem]
            columns = result.breeding_values.select(labels[n] for n in own).to_numpy()
            weights[k, own] = np.linalg.lstsq(columns, result.breeding_values[name].to_numpy())[0]
    return outputs, weights


def assert_as_dense(people, **options):
    result, labels = people.run(**TIGHT, **options), people.dense().outputs
    details, table = result.details, result.breeding_values
    outputs, weights = weights_of(people, result, labels)
    base = np.array([result.summary.get("base", {}).get(name, 0.0) for name in labels])
    values = dict(zip(table["animal"], table.select(labels).to_numpy() + base, strict=True))
    values[None] = np.zeros(len(labels))
    groups = result.effects.filter(effect="genetic_group")
    for (name,), rows in groups.group_by("level"):
        of_group = dict(rows.select("trait", "estimate").iter_rows())
        values[name] = np.array([of_group.get(label, 0.0) for label in labels]) + base
    rows = Rows(people, values)
    animals = rows.animals
    unit = np.sqrt(np.diag(weights @ rows.genetic @ weights.T))
    unit = np.where(unit > 1e-12, unit, 1.0)

    def close(table, column, among, expected):
        found = wide(table, column, among, outputs)
        np.testing.assert_allclose(
            found / unit, np.array(expected) / unit, 1e-5, 1e-6, err_msg=column
        )

    assert details["animal"].unique(maintain_order=True).equals(table["animal"])
    close(details, "value", animals, in_order(table, animals).select(outputs).to_numpy())
    np.testing.assert_allclose(details.select(PARTS).sum_horizontal(), details["value"], atol=1e-9)
    parts = np.array([rows.split(animal) for animal in animals]) @ weights.T
    for k, name in enumerate(PARTS[:3]):
        close(details, name, animals, parts[:, k])
    assert (details["genomic"] != 0).any() == bool(people.genotypes)
    counts = wide(details, "records", animals, outputs)
    deviations = [rows.deviation(animal, weights) for animal in animals]
    close(details, "deviation", animals, np.where(counts > 0, deviations, np.nan))

    sires = result.sires["animal"].unique(maintain_order=True).to_list()
    if people.model["genetic"].get("sire_model"):
        close(result.sires, "dyd", sires, wide(details, "deviation", sires, outputs))
    else:
        assert set(sires) == {sire for sire, _ in rows.parents.values()} & set(animals)
        close(result.sires, "dyd", sires, [rows.daughter_deviation(s, weights) for s in sires])
    return result


@cases(
    "features",
    [
        ["gaps", "repeated", "permanent", "weights", "groups", "maternal", "selfing"],
        ["genetic_curve", "permanent_curve", "gaps", "breaks"],
        ["fixed_groups", "gaps", "trait_effects"],
        ["singular", "maternal", "random", "no_inbreeding"],
        ["foster", "maternal_curve", "covariates"],
        ["sire_model", "repeated", "gaps", "groups"],
        [],
    ],
    quick=[0, 1, 2, 5],
    ids=str,
)
def test_parts_and_deviations(features):
    people = curved(4, features, kinds=["legendre"])
    if "genetic_curve" in features:
        people.model["curve"]["legendre"]["sums"] = {"total": {"first": 5, "last": 305}}
    if "gaps" in features:
        people.model["base"] = {"column": "born", "value": 2002}
    result = assert_as_dense(people, chunk_rows=9)
    whole = people.run(**TIGHT).sires
    for name in ("offspring", "contemporary_groups", "edc", "weight"):
        np.testing.assert_allclose(result.sires[name], whole[name], rtol=1e-9, atol=1e-12)


@cases("features", [["gaps", "groups"], ["metafounders", "maternal"]], quick=[0], ids=str)
def test_genotypes_have_the_part_that_is_left(tmp_path, features):
    assert_as_dense(genotyped(tmp_path, 2, features, animals=40), chunk_rows=16)


@cases("traits", [14], quick=[])
def test_many_traits(traits):
    assert_as_dense(population(1, ["gaps"], traits), chunk_rows=16)


def test_a_grandsire_takes_part_in_the_records_that_name_him():
    people = curved(1, ["grandsire_effect", "repeated"])
    people.records = [of for of in people.records if of["mgs"] != of["animal"]]
    assert_as_dense(people)


def test_counts():
    people = population(2, ["gaps", "repeated", "permanent"], animals=60)
    people.model["fixed"] = {"herd": {}}
    result = people.run(details=True, chunk_rows=8)  # so that herds span chunks
    records = people.frames()["records"].join(people.frames()["pedigree"], on="animal")
    for trait in people.model["traits"]:
        own = records.drop_nulls(trait)
        found = result.details.filter(pl.col("records") > 0, trait=trait)
        assert dict(found["animal", "records"].rows()) == dict(own.group_by("animal").len().rows())
        by_sire = own.drop_nulls("sire").group_by("sire").agg(pl.col("animal", "herd").n_unique())
        sires = result.sires.filter(pl.col("offspring") > 0, trait=trait)
        assert sorted(sires["animal", "offspring", "contemporary_groups"].rows()) == sorted(
            by_sire.rows()
        )


def test_textbook_deviations(shared):
    result = canonblup.run(shared / "cases/deviations/model.toml", details=True)
    found = in_order(result.details, ["4", "6", "8"])["deviation"]
    np.testing.assert_allclose(found, [23.4005, -38.486, 44.432], atol=0.01)
    assert in_order(result.sires, ["1"])["dyd"][0] == pytest.approx(23.552, abs=0.01)


def test_textbook_split(shared):
    calf = canonblup.run(shared / "cases/split/model.toml", details=True).details.filter(animal="8")
    np.testing.assert_allclose(calf["deviation"], [0.639, 0.700], atol=1e-3)
    np.testing.assert_allclose(calf["parents"], [0.063, 0.103], atol=1e-3)


@cases(
    "features",
    [["gaps", "groups", "repeated", "permanent"], ["fixed_groups"], ["sire_model", "repeated"], []],
    quick=[0, 1],
    ids=str,
)
def test_deregressed_proofs_give_the_sires_their_values_back(features):
    people = curved(6, features, animals=80)
    result = people.run(details=True)
    for j, trait in enumerate(people.model["traits"]):
        sires = result.sires.filter(trait=trait).drop_nulls("deregressed")
        variances = {of: people.model[of]["covariance"][j][j] for of in ("genetic", "residual")}
        model = {name: {"covariance": of} for name, of in variances.items()}
        model |= {"traits": ["deregressed"], "records": {"weight": "weight"}}
        model["pedigree"] = people.model["pedigree"]
        again = dense.assemble(model, people.pedigree, sires.to_dicts())
        back = dict(zip(again.animals, again.solve()[0][:, 0], strict=True))
        values = in_order(result.breeding_values, sires["animal"])[trait].to_numpy()
        apart = values - [back[animal] for animal in sires["animal"]]
        assert sires.height > 8
        assert np.ptp(apart) < 1e-5 * variances["genetic"] ** 0.5


@cases(("lactations", "sire_model"), [(1, False), (3, False), (1, True)], quick=[1, 2])
def test_edc_gives_a_lone_sire_his_reliability(lactations, sire_model):
    """His thirty daughters stand among unrelated cows in three herds."""
    pedigree = [
        {"animal": f"c{k}", "sire": "bull" if k < 30 else None, "dam": None} for k in range(150)
    ]
    records = [
        {"animal": f"c{k}", "herd": f"{k % 3} {n}", "y": float(k % 7 + n)}
        for k in range(150)
        for n in range(lactations)
    ]
    model = {"traits": ["y"], "pedigree": {}, "records": {}, "fixed": {"herd": {}}}
    model |= {"genetic": {"covariance": 0.25}, "residual": {"covariance": 0.75}}
    if lactations > 1:
        model["random"] = {"pe": {"columns": ["animal"], "covariance": 0.2}}
    if sire_model:
        model["genetic"] = {"covariance": 0.05, "sire_model": True}
        records = [of | {"animal": "bull"} if k < 30 else of for k, of in enumerate(records)]
    result = Population(model, pedigree, records).run(details=True, reliability="exact")
    edc, heritability = (
        result.sires.filter(animal="bull")["edc"][0],
        result.summary["heritabilities"]["y"],
    )
    assert heritability == pytest.approx(0.25 if lactations == 1 else 0.25 / 1.2)
    exact = result.breeding_values.filter(animal="bull")["y_reliability"][0]
    assert edc / (edc + 4 / heritability - 1) == pytest.approx(exact, abs=0.02)


def test_spilled_partitions_give_the_same_bits(monkeypatch):
    people = population(5, ["gaps", "maternal"], animals=40)
    kept = people.run(details=True, chunk_rows=12)
    monkeypatch.setattr("canonblup.stages.partition.require_memory", lambda *_, **__: 0)
    spilled = people.run(details=True, chunk_rows=12)
    assert spilled.details.equals(kept.details)
    assert spilled.sires.equals(kept.sires)


def test_refusals():
    with pytest.raises(canonblup.InputError, match="--details cannot be used with --reduced"):
        population(0).run(details=True, reduced=True)
