"""Numbers that stand for dates are seconds since 1970, or else they are refused or warned of."""

import datetime as dt

import duckdb
import numpy as np
import pandas as pd
import pytest

import relsql
from relsql.cli import run

DATES = "SELECT day FROM (VALUES (DATE '2023-01-01'), (DATE '2023-01-03'), (DATE '2024-01-01')) t(day)"
BIRTHDAYS = "SELECT day FROM (VALUES (DATE '1950-01-01'), (DATE '1950-01-03'), (DATE '1990-01-01')) t(day)"
NEW_YEAR = 1_704_067_200  # 2024-01-01


def join_of(query):
    return relsql.Join(duckdb.connect(), query)


def one_day(value):
    return join_of(f"SELECT day FROM (SELECT {value} AS day)")


@pytest.fixture(scope="module", params=["standard", "none"])
def model(request):
    return relsql.KMeans(2, scale=request.param).fit(join_of(DATES))


@pytest.mark.parametrize("number", [20240101, 45292, 2024, NEW_YEAR * 1000])
def test_dates_in_another_unit_are_refused(model, number):
    calls = [
        lambda: model.predict(one_day(number)),
        lambda: model.evaluate(one_day(number)),
        lambda: one_day(number).sample(1, away_from=model),
        lambda: model.predict({"day": [number]}),
        lambda: model.transform(np.array([[number]])),
    ]
    for call in calls:
        with pytest.raises(relsql.ModelError, match=f'"day" holds numbers such as {number} .* Cast it'):
            call()


@pytest.mark.parametrize(("seconds", "cluster"), [(NEW_YEAR, 1), (NEW_YEAR * 2, 1), (NEW_YEAR // 3, 0)])
def test_seconds_work_even_decades_away(model, seconds, cluster):
    assert model.predict(one_day(seconds)).select("cluster").fetchall() == [(cluster,)]
    assert model.predict({"day": [seconds, None]}).tolist() == [cluster, -1]


def test_among_dates_around_1970_only_the_digits_tell():
    model = relsql.KMeans(2).fit(join_of(BIRTHDAYS))
    assert model.predict({"day": [86_400 * 300]}).tolist() == [1]
    with pytest.raises(relsql.ModelError, match="19500101"):
        model.predict({"day": [19500101]})


def test_dates_are_refused_by_a_model_of_numbers_that_are_not_seconds():
    model = relsql.KMeans(1).fit(one_day(20240101))
    for data in (join_of(DATES), {"day": [dt.date(2024, 1, 1)]}):
        with pytest.raises(relsql.ModelError, match="holds dates here"):
            model.predict(data)
    assert relsql.KMeans(1).fit(one_day(NEW_YEAR)).evaluate(one_day("DATE '2024-01-01'")).inertia == 0


@pytest.mark.parametrize(("centre", "warned"), [("45292", True), ("2024-01-01", False), (NEW_YEAR, False)])
def test_a_serial_date_in_a_file_of_centres_gets_a_warning(tmp_path, capsys, centre, warned):
    (path := tmp_path / "centres.csv").write_text(f"day\n2023-01-01\n{centre}\n")
    assert run(["sample", str(path), "-n", "1", "--away-from", str(path), "--query", DATES]) == 0
    assert ('A centre has 45292 for "day"' in capsys.readouterr().err) == warned


def test_every_other_centre_gets_that_warning_too(caplog):
    join_of(DATES).histogram([20240101])
    relsql.KMeans(1, init=[[20240101]]).fit(join_of(DATES))
    assert caplog.text.count("A centre has 20240101") == 2


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: {"day": days.astype("datetime64[us]")},
        lambda days: days.astype("datetime64[ns]")[:, None],
        lambda days: pd.DataFrame({"day": days}),
        lambda days: [[day] for day in days.tolist()],
    ],
)
def test_centres_in_python_may_be_dates(convert):
    centres = convert(np.array(["2023-01-01", "2024-01-01"], dtype="datetime64[D]"))
    assert set(join_of(DATES).sample(30, away_from=centres, as_text=True)["day"]) == {"2023-01-03"}


def test_numpy_dates_in_a_list_are_seconds_too(model):
    assert model.predict({"day": [np.datetime64("2023-01-02", "ns"), np.datetime64("NaT")]}).tolist() == [
        0,
        -1,
    ]
