"""A base that a condition on the pedigree chooses."""

import numpy as np
import pytest
from curved import curved
from tiers import cases

import canonblup
from populations import in_order, population


def herd(made=None):
    made = made or population(4, ["groups"], animals=40)
    for row in made.pedigree:
        number = int(row["animal"][1:])
        row |= {"sex": None if number == 21 else "MF"[number % 2], "day": f"{row['born']}-03-01"}
    return made


def assert_base(made, result, chosen):
    reference = made.dense()
    base = {row["animal"] for row in made.pedigree if chosen(row)}
    values = reference.solve()[0]
    values -= values[[animal in base for animal in reference.animals]].mean(axis=0)
    found = in_order(result.breeding_values, reference.animals).select(reference.outputs)
    assert np.abs((found.to_numpy() - values) / made.deviations()).max() < 2e-3
    assert result.summary["base_animals"] == len(base)


@cases(
    ("where", "chosen"),
    [
        (
            "born BETWEEN 2001 AND 2002 AND sex = 'F'",
            lambda row: row["born"] > 2000 and row["sex"] == "F",
        ),
        ("sex <> 'M'", lambda row: row["sex"] == "F"),
        ("year(day) = 2001 OR animal = 'a0'", lambda r: r["born"] == 2001 or r["animal"] == "a0"),
        ("day >= '2002-01-01'", lambda row: row["born"] == 2002),
        ("sire IS NULL", lambda row: row["sire"] is None),
        ("BORN = 2001", lambda row: row["born"] == 2001),
    ],
    quick=[0, 2],
    ids=range(6),
)
def test_the_chosen_animals_average_zero(where, chosen, tmp_path):
    made = herd(population(5, animals=40) if "NULL" in where else None)
    made.model["base"] = {"where": where}
    assert_base(made, canonblup.run(made.write(tmp_path)), chosen)


def test_a_new_condition_is_not_served_from_the_store(tmp_path):
    made = herd(curved(1, ["grandsire_pedigree"]))
    for year in (2001, 2002):
        made.model["base"] = {"where": f"born < {year}"}
        assert_base(made, made.run(store=tmp_path), lambda row, year=year: row["born"] < year)


def test_repeated_rows_may_lack_a_value_but_not_disagree():
    made = herd()
    made.model["base"] = {"where": "sex = 'F'"}
    cow = next(row for row in made.pedigree if row["sex"] == "F")
    made.pedigree.insert(0, cow | {"sex": None})
    assert_base(made, made.run(), lambda row: row["sex"] == "F")
    made.pedigree[0]["sex"] = "M"
    with pytest.raises(canonblup.InputError, match=f"animal '{cow['animal']}' conflict"):
        made.run()


@pytest.mark.parametrize(
    ("base", "message"),
    [
        ({"where": "sex = 'f'"}, r"base\.where holds for no animal"),
        ({"where": "sexe = 'F'"}, "no column 'sexe'.*'sex'"),
        ({"where": "day > 2000"}, r"row 1: 'day' is .* base\.where .* write year\(day\)"),
        ({"where": "born >"}, r"base\.where: is no SQL condition"),
        ({"where": "born = 2001", "column": "born"}, "or 'where' alone"),
        ({"column": "born"}, "base: has column. Give 'column' and 'value'"),
    ],
)
def test_a_bad_base_is_named(base, message):
    made = herd()
    made.model["base"] = base
    with pytest.raises(canonblup.InputError, match=message):
        made.run()


def test_check_finds_an_empty_base():
    made = herd()
    made.model["base"] = {"where": "born > 2050"}
    (error,) = canonblup.check(made.model, **made.frames()).errors
    assert "base.where holds for no animal" in error
