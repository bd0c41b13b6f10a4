"""The dbt models of the manual, run by dbt from the text of their page."""

import os
import re
import subprocess
import sys
from pathlib import Path

import duckdb
import pytest

import relsql
from tests.test_docs import blocks

pytestmark = pytest.mark.dbt

# Three groups of customers. A night's orders are mostly of one group, so the groups' order by size changes.
PROJECT = {
    "dbt_project.yml": "{name: shop, profile: shop}",
    "profiles.yml": "shop: {target: test, outputs: {test: {type: duckdb, path: shop.duckdb}}}",
    "models/customers.sql": """
        SELECT range AS customer_id, 20 + range % 3 * 25 + range % 4 AS age,
          ['L''Aquila', '{{ "{{ Köln }}" }}', 'night {{ var("night") }}'][range % 3 + 1] AS region
        FROM range(60)""",
    "models/orders.sql": """
        SELECT range AS order_id,
          if(range < 600, range % 60, range % 20 * 3 + {{ var("night") }}) AS customer_id,
          if(range > 0, customer_id % 3 * 100 + range % 7 + {{ var("night") }}, NULL) AS total
        FROM range(1000)""",
}
OFFLINE = {"DO_NOT_TRACK": "1", "DBT_SEND_ANONYMOUS_USAGE_STATS": "false", "DBT_VERSION_CHECK": "false"}


def run_night(night, *options):
    """Run dbt, and check its labels against `predict`. Return each group's cluster, and the count of fits."""
    command = [Path(sys.executable).with_name("dbt"), "run", "--vars", f"night: {night}", *options]
    environment = {"PATH": os.environ["PATH"], "HOME": os.getcwd()} | OFFLINE
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    with duckdb.connect("shop.duckdb") as shop:
        [(fits, saved)] = shop.sql("SELECT count(*), arg_max(model, fitted_at) FROM segment_fits").fetchall()
        Path("model.json").write_text(saved, encoding="utf-8")
        with relsql.Join(shop, "SELECT * FROM order_features") as join:
            predicted = relsql.KMeans.load("model.json").predict(join).select("order_id, cluster").fetchall()
        assert sorted(shop.table("segments").fetchall()) == sorted(predicted)
        groups = shop.sql("SELECT DISTINCT total // 100, cluster FROM segments JOIN orders USING (order_id)")
        clusters = [cluster for _, cluster in sorted(groups.filter("cluster IS NOT NULL").fetchall())]
    assert sorted(clusters) == [0, 1, 2]
    return clusters, fits


def test_dbt_fits_and_scores_and_clusters_keep_their_numbers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("models").mkdir()
    named = [re.fullmatch(r"(?:--|#) (models/\S+)\n.*", text, re.DOTALL) for _, text in blocks("docs/etl.md")]
    for name, text in (PROJECT | {match[1]: match[0] for match in named if match}).items():
        Path(name).write_text(text, encoding="utf-8")

    first, _ = run_night(0)
    assert run_night(1) == (first, 2)
    assert run_night(2, "--exclude", "segment_fits") == (first, 2)
    afresh, fits = run_night(2, "--full-refresh")
    assert fits == 1
    assert afresh != first
