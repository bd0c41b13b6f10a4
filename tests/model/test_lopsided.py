"""A clustering that a few far rows have shaped gets advice, and an ordinary one gets none."""

from dataclasses import replace

import numpy as np
import pytest

import relsql
from relsql.model import lopsided
from tests.support import connect


def fitted(columns, k):
    return relsql.KMeans(k).fit(relsql.Join(connect({"t": columns}), "SELECT * FROM t"))


def sales(rows=2000):
    rng = np.random.default_rng(0)
    spend = rng.lognormal(3, 1, rows)
    spend[:16] += 30_000
    return {"age": rng.normal(40, 10, rows), "spend": spend}


def test_a_range_that_only_splits_off_a_few_rows_names_the_column_and_the_options(caplog):
    fitted(sales(), range(2, 5))
    assert 'only splits off 0.8% of the rows. They stand apart in "spend". ' in caplog.text
    assert "--log spend or --trim 0.009." in caplog.text


def test_options_that_were_used_are_not_suggested():
    model = fitted({"spend": sales()["spend"]}, 2)._fitted()
    assert "One cluster holds 99.2% of the rows" in lopsided.advice(model, model.sizes)
    trimmed = replace(model, trim_distance=1.0)
    assert lopsided.advice(trimmed, model.sizes).endswith("try --log spend.")
    both = replace(trimmed, inputs=(replace(model.inputs[0], log=True),))
    assert lopsided.advice(both, model.sizes).endswith("try a smaller --feature-weight for spend.")


def test_an_outlier_that_sets_a_scale_is_noticed_beside_real_groups(caplog):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 301)) + 20 * (np.arange(301) % 3)
    x[0] = 1e9
    assert fitted({"x": x, "y": y}, range(2, 6)).n_clusters_ == 4
    assert 'spends a cluster on 0.3% of the rows. They stand apart in "x". ' in caplog.text


@pytest.mark.parametrize("k", [1, 2, 8, range(2, 6)])
def test_ordinary_clusters_get_no_advice(caplog, k):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 1000)) + 10 * rng.choice(3, 1000, p=[0.8, 0.15, 0.05])
    fitted({"x": x, "y": y}, k)
    assert not caplog.text
