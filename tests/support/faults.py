"""Faults to put into a population, each with the message that it must get."""


def set_key(*path, value):
    def change(case):
        section = case.model
        for key in path[:-1]:
            section = section.setdefault(key, {})
        section[path[-1]] = value

    return change


def add_rows(*rows):
    return lambda case: case.pedigree.extend(
        {"animal": animal, "sire": sire, "dam": dam, "born": 2000} for animal, sire, dam in rows
    )


def set_records(where, **values):
    return lambda case: [record.update(values) for record in case.records[where]]


def rename_recorded(case):
    for record in case.records[3:]:
        record["animal"] += "x"


FAULTS = {
    "unknown key": (
        set_key("records", "wieght", value="w"),
        r"model\.toml: records\.wieght.*'weight'",
    ),
    "unknown section": (set_key("genetics", value={}), r"genetics.*Did you mean 'genetic'"),
    "unknown key of an effect": (set_key("fixed", "pen", "colums", value=["pen"]), r"'columns'"),
    "wrong type": (
        set_key("pedigree", "repair", value="yes"),
        r"pedigree\.repair.*'yes'.*true or false",
    ),
    "unknown trait": (set_key("fixed", "pen", "traits", value=["y9"]), r"fixed\.pen\.traits: 'y9'"),
    "unknown column": (set_key("fixed", "seson", value={}), r"records\.csv.*'seson'.*'season'"),
    "no covariance": (set_key("residual", value={}), r"residual\.covariance: is missing.*reml"),
    "wrong size": (
        set_key("genetic", "covariance", value=1.0),
        r"genetic\.covariance.*1 x 1.*2 x 2",
    ),
    "not symmetric": (
        set_key("genetic", "covariance", value=[[1, 0.2], [0.3, 1]]),
        r"not symmetric.*0\.2.*0\.3",
    ),
    "not definite": (
        set_key("genetic", "covariance", value=[[1, 2], [2, 1]]),
        r"genetic\.covariance: is not positive definite.*'y1' and 'y2'",
    ),
    "singular residual": (
        set_key("residual", "covariance", value=[[1, 1], [1, 1]]),
        r"residual\.covariance: is not positive definite",
    ),
    "not a number": (
        set_key("residual", "covariance", value=[[1, 0], [0, float("nan")]]),
        r"nan.*finite",
    ),
    "text in a trait": (
        set_records(slice(2, 3), y1="12kg"),
        r"records\.csv.*\b4\b.*'y1'.*'12kg'.*missing",
    ),
    "infinite trait": (set_records(slice(2, 3), y1=float("inf")), r"records\.csv.*\b4\b.*inf"),
    "zero weight": (set_records(slice(0, 1), w=0.0), r"records\.csv.*\b2\b.*'w' is 0.*positive"),
    "no weight": (set_records(slice(0, 1), w=None), r"records\.csv.*\b2\b.*'w' is missing"),
    "loop": (
        add_rows(("p", "q", None), ("q", None, "r"), ("r", "p", "a1"), ("s", "p", None)),
        r"(?s)loop.*pedigree\.csv.*32, 33, 34.*'p', 'q', 'r' are.*repair = true",
    ),
    "own parent": (add_rows(("p", "p", None)), r"'p' is its own parent"),
    "conflict": (
        add_rows(("p", "a0", "a1"), ("p", "a2", "a1")),
        r"(?s)conflicting.*32.*'p'.*'a0'.*33.*'a2'.*repair = true",
    ),
    "no usable record": (
        set_records(slice(None), y1=None, y2=None),
        r"records\.csv.*no usable record",
    ),
    "other IDs": (rename_recorded, r"records\.csv.*not in the pedigree.*x'"),
}
