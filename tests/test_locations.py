"""A database's address in the wrong form or place gets its cure, and its password is never shown."""

import pytest

from relsql.cli import run

URI = "postgresql://ann@%2Fnowhere/shop?password=hush"


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        (["count", "--table", URI], "--table NAME=URL"),
        (["sql", URI], "MODEL comes before its SOURCE"),
        (["count", f"jdbc:{URI}"], "postgresql://USER:PASSWORD@HOST"),
        (["count", "host=/nowhere dbname=shop password = hush"], "postgresql://USER:PASSWORD@HOST"),
        (["count", "Server=nowhere;Uid=ann;Pwd=hush;"], "postgresql://USER:PASSWORD@HOST"),
    ],
)
def test_a_misplaced_address(capsys, arguments, cure):
    assert run(arguments) == 2
    message = capsys.readouterr().err
    assert cure in message
    assert "hush" not in message
