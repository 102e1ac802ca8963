"""Each fault gets a message with its place and its remedy."""

import pytest
from faults import FAULTS, add_rows

import canonblup
from populations import population


@pytest.mark.parametrize("fault", FAULTS)
def test_fault(fault, tmp_path):
    change, message = FAULTS[fault]
    case = population(1, ["weights"])
    change(case)
    with pytest.raises(canonblup.InputError, match=message):
        canonblup.run(case.write(tmp_path), out=tmp_path / "out")
    assert not [path for path in (tmp_path / "out").glob("*") if path.is_file()]


@pytest.mark.parametrize(
    "option",
    [{"tolerance": 0}, {"workers": 0}, {"chunk_rows": 1.5}, {"memory": "much"}, {"method": "pgc"}],
    ids=str,
)
def test_bad_option(option):
    with pytest.raises(canonblup.InputError, match=f"--{next(iter(option)).replace('_', '-')}"):
        population(1).run(**option)


def test_repair_gives_unknown_parents_and_lists_the_rows():
    case = population(1)
    clean = case.copy()
    add_rows(("p", "q", "a1"), ("q", "p", None), ("r", "a0", "a1"), ("r", "a2", "a1"))(case)
    add_rows(("p", None, None), ("q", None, None), ("r", None, None))(clean)
    case.pedigree.append(case.pedigree[0])
    case.model["pedigree"]["repair"] = True
    result = case.run()
    assert clean.error(result.breeding_values) < 1e-3
    assert sorted(result.problems["animal"]) == ["p", "q", "r", "r"]


def test_a_recorded_animal_outside_the_pedigree_is_a_founder():
    case = population(1, ["maternal"])
    case.records[0]["animal"] = "stranger"
    result = case.run(reduced=True)
    assert case.error(result.breeding_values) < 1e-3
    assert result.problems["animal"].to_list() == ["stranger"]
    assert any("'stranger'" in warning for warning in result.summary["warnings"])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"fixed": {f"e{k}": {} for k in range(201)}}, "has 201 entries, and the limit is 200"),
        ({"base": {"column": "born", "value": [1, 2]}}, "Give a single name or value"),
        ({"pedigree": {"repair": "yes"}}, "Give true or false"),
    ],
)
def test_faults_of_keys_are_in_plain_words(keys, words):
    herd = population(1)
    herd.model |= keys
    with pytest.raises(canonblup.InputError, match=words):
        herd.run()


@pytest.mark.parametrize("odd", ["F\u0430rm-1", "Farm\u20131", "Fa\u200drm-1", "\uff26arm-1"])
def test_levels_that_look_alike(odd):
    herd = population(1, ["trait_effects"])
    for k, record in enumerate(herd.records):
        record["pen"] = odd if k % 2 else "Farm-1"
    assert "characters that look alike" in " ".join(herd.run().summary["warnings"])


def test_advice_on_a_code_spares_the_other_columns():
    herd = population(1, ["covariates"], animals=60)
    herd.model["fixed"]["herd"] = {}
    herd.records[0]["y1"] = herd.records[1]["age"] = 0.0
    advice = [text for text in herd.run().summary["warnings"] if "looks like a code" in text]
    assert len(advice) == 2
    assert all("leave those cells empty; 'missing' would also act on" in text for text in advice)
