{# Independent draws of rows, in one streaming pass with no sort.

   Each row gets a Poisson number of copies, of mean `rate`. Ordered by `draw`, which is random, the
   copies are then exactly independent draws in proportion to the rate. #}
{% from "macros.sql" import random_bits, uniform %}
WITH rated AS (
  SELECT *, {{ rate }} AS rate, {{ uniform(identity, salts[0]) }} AS u
  FROM {{ rows | nested | shift }} AS r
),
{# A sum of Poisson numbers is a Poisson number, so a row is cut into pieces whose mean `mu` is at most 1/2.
   The random number `u` decides the first piece. A row of one piece gets a copy only if u < rate, so most rows
   stop here. A row of several pieces has a rate over 1/2, and always goes on. #}
pieces AS (
  SELECT *, rate / ceil(2 * rate) AS mu, unnest(range(0, CAST(ceil(2 * rate) AS BIGINT))) AS piece
  FROM rated
  WHERE u < 2 * rate
),
{# Invert the distribution function, exp(-mu) · Σ mu^j / j!. Its tail past 13 copies is below 1e-15. #}
inverted AS (
  SELECT *, exp(mu) * (1 - CASE WHEN piece = 0 THEN u ELSE {{ uniform(identity ~ ", piece", salts[1]) }} END) AS v
  FROM pieces
),
copies AS (
  SELECT *, unnest(range(0, CASE
    {% for copies in range(1, 13) %}
    WHEN v < {% for j in range(1, copies + 1) %}1 + mu / {{ j }}{{ " * (" if not loop.last }}{% endfor %}{{ ")" * (copies - 1) }} THEN {{ copies }}
    {% endfor %}
    ELSE 13 END)) AS nth
  FROM inverted
  WHERE v >= 1
)
SELECT {{ random_bits(identity ~ ", piece, nth", salts[2]) }} AS draw, {{ columns | join(", ") }}
FROM copies
