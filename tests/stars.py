"""An ordinary star: a fact table with NULLs, text and a weight, and a chain of lookups with one far row."""

import numpy as np
import pyarrow as pa

FROM = "FROM facts f JOIN shops s USING (shop) JOIN towns t USING (town) LEFT JOIN offers o USING (offer)"
NUMBERS = f"SELECT f.price, f.quantity, s.area, t.people {FROM}"
MIXED = f"SELECT f.price, f.gappy, s.area, t.people, o.discount, f.channel, s.chain, o.kind {FROM}"
FAR_PEOPLE = 1e4
FAR_FACTS = 3


def star(rows, seed=0, far=False):
    """With `far`, one town is 10,000 deviations out, and only three facts reach it, through one shop."""
    rng = np.random.default_rng(seed)
    shops, towns, offers = max(rows // 100, 10), 30, 20
    shop, town = rng.integers(1, shops, size=rows), rng.integers(1, towns, size=shops)
    people = rng.normal(size=towns)
    if far:
        shop[rng.choice(rows, FAR_FACTS, replace=False)], town[0], people[0] = 0, 0, FAR_PEOPLE
    facts = {
        "shop": shop,
        "offer": rng.integers(offers + 2, size=rows),
        "price": rng.lognormal(3, 0.5, rows),
        "quantity": rng.integers(1, 9, size=rows),
        "gappy": pa.array(rng.normal(size=rows), mask=rng.random(rows) < 0.05),
        "channel": pa.array(rng.choice(["web", "till", "phone"], rows), mask=rng.random(rows) < 0.02),
        "weight": rng.uniform(0.5, 2, rows),
    }
    return {
        "facts": facts,
        "shops": {
            "shop": np.arange(shops),
            "town": town,
            "area": rng.gamma(4, 50, shops),
            "chain": rng.choice(["north", "south"], shops),
        },
        "towns": {"town": np.arange(towns), "people": people},
        "offers": {
            "offer": np.arange(offers),
            "discount": rng.random(offers),
            "kind": rng.choice(["coupon", "sale"], offers),
        },
    }
