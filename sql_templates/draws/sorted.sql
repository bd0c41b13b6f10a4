{# For each request, one of the candidate rows that have its key, drawn in proportion to `weight`.

   A key's candidates are laid end to end on a line, each as wide as its weight, and a request lands on a
   random point of that line. The line is cut into as many slots as it has candidates, so a point meets two
   candidates on average: the search is a hash join, and its work does not grow with the key's fan-out.
   Widths are integers because a running sum of doubles is not monotone. #}
{% from "macros.sql" import running_total, uniform %}
{# A slot's width in units: a line of up to 2^33 slots then fits in a BIGINT. #}
{% set slot_bits = 30 %}
{% set slot = 2 ** slot_bits %}
{# On a distributed engine, a line's running total is taken in 64 blocks. #}
{% set block = "id & 63" %}
WITH requests AS {{ requests | nested }},
lines AS (
  SELECT {{ (keys + modes) | join(", ") }}, min(draw) AS line FROM requests GROUP BY ALL
),
candidates AS (
  SELECT l.line, c.id, {% for column in columns %}c.{{ column }}, {% endfor %}{{ weight }} AS weight
  FROM {{ candidates | nested | shift }} AS c
  JOIN lines AS l ON {{ same(keys, "l", "c") }}
),
totals AS (
  SELECT line, sum(weight) AS total, count(*) AS slots FROM candidates GROUP BY line
),
widths AS (
  SELECT c.*, CAST(floor(c.weight / t.total * t.slots * {{ slot }} + 0.5e0) AS BIGINT) AS width
  FROM candidates AS c
  JOIN totals AS t ON t.line = c.line
),
laid AS {{ running_total("widths", "width", ["line"], "id", "ROWS", block, distributed) | nested }},
slotted AS (
  SELECT *, unnest(range((stop - width) >> {{ slot_bits }}, ((stop - 1) >> {{ slot_bits }}) + 1)) AS slot
  FROM (SELECT *, CAST(upto AS BIGINT) AS stop FROM laid WHERE width > 0) AS spans
),
{# Rounding can shorten a line by half a unit for each candidate, so points stay that far from its end. #}
points AS (
  SELECT r.*, l.line, CAST(floor({{ uniform("r.draw", salt) }} * t.slots * {{ slot - 1 }}) AS BIGINT) AS point
  FROM requests AS r
  JOIN lines AS l ON {{ same(keys + modes, "l", "r") }}
  JOIN totals AS t ON t.line = l.line
)
SELECT p.draw{% for column in carried %}, p.{{ column }}{% endfor %}{% for column in columns %}, s.{{ column }}{% endfor %}

FROM points AS p
JOIN slotted AS s ON s.line = p.line AND s.slot = p.point >> {{ slot_bits }}
WHERE p.point - (s.stop - s.width) BETWEEN 0 AND s.width - 1
