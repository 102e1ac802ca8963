"""A dairy population in which only cows have records, and faults that can be built into it."""

import numpy as np
import polars as pl

YEARS, CUT = 10, "year=2008"
MODEL = {
    "traits": ["milk"],
    "fixed": {"herd_year": {"columns": ["herd", "year"]}},
    "genetic": {"covariance": 30.0},
    "residual": {"covariance": 70.0},
}


def progeny_test(seed, cows=2000, bulls=40, progress=0.0, growth=0.0, favour=0.0):
    """The keywords of `validate`, for so many cows and bulls in each year. A bull serves for three
    years, and is the son of a cow with a high record, which is made in her year of birth.

    Herds gain `progress` a year, the genetic and the residual variance grow by the fraction
    `growth` a year, and a share `favour` of the cows get better care, which raises their records.
    """
    random, size = np.random.default_rng(seed), cows + bulls
    count, herds = YEARS * size, cows // 25
    year, is_bull = np.divmod(np.arange(count), size)
    is_bull = is_bull < bulls
    spread = np.exp(growth * (year - YEARS / 2) / 2)
    value, milk = np.zeros((2, count))
    sire, dam = np.full((2, count), -1)
    herd = random.integers(herds, size=count)
    for k in range(YEARS):
        born = np.arange(k * size, (k + 1) * size)
        value[born] = random.normal(0, 30**0.5, size) * spread[born]
        if k:
            pool = np.arange(max(k - 3, 0) * size, k * size)
            sires, dams = pool[is_bull[pool]], pool[~is_bull[pool]]
            sire[born], dam[born] = random.choice(sires, size), random.choice(dams, size)
            best = dams[np.argsort(-milk[dams])[: len(dams) // 10]]
            dam[born[:bulls]] = random.choice(best, bulls)
            value[born] = (value[sire[born]] + value[dam[born]]) / 2 + value[born] * 0.5**0.5
        milk[born] = value[born] + random.normal(0, 70**0.5, size) * spread[born]
        milk[born] += 40 * (random.random(size) < favour)
    milk += random.normal(0, 5, herds)[herd] + progress * year
    animal = np.arange(1, count + 1)
    pedigree = pl.DataFrame(
        {"animal": animal, "sire": sire + 1, "dam": dam + 1, "born": 2000 + year}
    )
    records = pl.DataFrame({"animal": animal, "herd": herd, "year": 2000 + year, "milk": milk})
    return {"model": MODEL, "pedigree": pedigree, "records": records.filter(~is_bull), "cut": CUT}
