"""Covariances from CSV files, and their bending."""

import numpy as np
import pytest

import canonblup
from canonblup.io.model.components import components
from canonblup.io.model.reading import load_model
from populations import population

ABC = [[4.0, 1.0, -0.5], [1.0, 9.0, 0.0], [-0.5, 0.0, 1.0]]


def model_of(genetic, residual=None, **sections):
    model = {"traits": [*"abc"], "pedigree": {"path": "p.csv"}, "records": {"path": "r.csv"}}
    return model | {"genetic": genetic, "residual": residual or {"covariance": ABC}} | sections


@pytest.mark.parametrize(
    "text",
    [
        ",a,b,c\na,4,1,-0.5\nb,1,9,0\nc,-.5,0,1e0\nh2,0.3,0.4,0.1\n",
        '"c","a","b"\r\n"b",0,1,9\r\n"c",1,-0.5,0\r\n"a",-0.5,4,1\r\n',
        "\ufefftrait;a;b;c;d\n\na;4\nb;1;9;;\nc; -0,5;0;1\nd;7;7;7;7",
        "x\ta\tb\tc\na\t4\t1\t-0.5\nb\tNA\t9\t0\nc\tNA\tNA\t1\n",
    ],
    ids=["plain", "from R", "lower triangle", "upper triangle"],
)
def test_every_matrix_may_be_a_file(text, tmp_path):
    (file := tmp_path / "m.csv").write_text(text, "utf-8")
    named = {"covariance": str(file)}
    for classes in (
        {"covariance": {"2.0": str(file), "late": ABC}},
        {"breaks": [5], "covariance": [ABC, str(file)]},
    ):
        model = model_of(named, {"by": "stage"} | classes, random={"litter": named})
        assert [part.given for part in components(load_model(model))] == [ABC] * 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "cannot read the covariance file"),
        ("", "has no matrix"),
        ("4,1,0\n1,9,0\n0,0,1\n", "no column for 'a', 'b', 'c'"),
        (",a,b,C\na,4\nb,1,9\nC,0,0,1\n", "no column for 'c'. Did you mean 'C'"),
        (",a,b,c\na,4\nb,1,9\nb,0,0,1\n", "row.s. 'b' twice"),
        (",a,b,c\na,4\nb,1,9\nc,0,,1\n", "no covariance of 'b' and 'c'"),
        (",a,b,c\na,4\nb,one,9\nc,0,0,1\n", "row 3: 'a' is 'one'"),
        (",a,b,c\na,4\nb,1,9\nc,0,0,1,2\n", "row 4: has more values"),
        ("\ta\tb\tc\na\t4,000\nb\t1\t9\nc\t0\t0\t1\n", "row 2: 'a' is '4,000'"),
        (";a;b;c\na;4,000\nb;1.5;9\nc;0;0;1\n", "row 2: 'a' is '4,000'"),
        (",a,b,c\na,0\nb,1,9\nc,0,0,1\n", "one of them has no variance"),
        (",a,b,c\na,4,2\nb,1,9\nc,0,0,1\n", "not symmetric"),
    ],
)
def test_a_faulty_file_gets_one_message(text, message, tmp_path):
    if text is not None:
        (tmp_path / "m.csv").write_text(text)
    with pytest.raises(canonblup.InputError, match=f"genetic.covariance: .*{message}") as caught:
        load_model(model_of({"covariance": str(tmp_path / "m.csv")}))
    assert "\n" not in str(caught.value)


def test_bending_gives_highams_nearest_correlations():
    """His example of 2002, whose nearest correlations are 0.7607 and 0.1573."""
    units = np.outer([2, 30, 0.1], [2, 30, 0.1])
    given = {"covariance": (np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]]) * units).tolist()}
    with pytest.raises(canonblup.InputError, match="set bend = true"):
        load_model(model_of(given))
    model = load_model(model_of(given | {"bend": True}, {"covariance": ABC, "bend": True}))
    expected = [[1, 0.7607, 0.1573], [0.7607, 1, 0.7607], [0.1573, 0.7607, 1]]
    np.testing.assert_allclose(model.spec.genetic.covariance / units, expected, atol=2e-4)
    assert model.spec.residual.covariance == ABC
    (moves,) = model.bent.values()
    assert moves[-1] == {
        "row": "a",
        "column": "c",
        "before": 0,
        "after": pytest.approx(0.1573, abs=2e-4),
    }


def test_a_run_uses_the_bent_matrix_of_a_file_beside_its_model(tmp_path):
    herd = population(1, ["gaps"])
    (a, _), (_, b) = herd.model["residual"]["covariance"]
    (tmp_path / "r.csv").write_text(f",y1,y2\ny1,{a}\ny2,{1.2 * (a * b) ** 0.5},{b}\n")
    herd.model["residual"] = {"covariance": "r.csv", "bend": True}
    found = canonblup.run(herd.write(tmp_path), tolerance=1e-10)
    assert any("'y1' and 'y2' from 1.200 to 0.990" in text for text in found.summary["warnings"])
    between = found.summary["bent"]["residual.covariance"][0]["after"] * (a * b) ** 0.5
    herd.model["residual"] = {"covariance": [[a, between], [between, b]]}
    assert herd.error(found.breeding_values) < 1e-6
