{# For each ask, one of the options with its key, in proportion to `weight`.

   A key's options are laid end to end on a line, and each ask lands on a random point of it. The line is
   cut into as many slots as it has options, so a point meets two options on average: the search is a
   hash join, and its work does not grow with the key's fan-out. Widths are integers because a running
   sum of doubles is not monotone. #}
{% from "macros.sql" import running_total, same, uniform %}
{% set slot = 2 ** 30 %}
WITH asks AS {{ asks | nested }},
lines AS (
  SELECT {{ (keys + modes) | join(", ") }}, min(draw) AS line FROM asks GROUP BY ALL
),
options AS (
  SELECT l.line, o.id, {% for column in columns %}o.{{ column }}, {% endfor %}{{ weight }} AS weight
  FROM {{ options | nested | shift }} AS o
  JOIN lines AS l ON {{ same(keys, "l", "o") }}
),
totals AS (
  SELECT line, sum(weight) AS total, count(*) AS slots FROM options GROUP BY line
),
widths AS (
  SELECT o.*, CAST(floor(o.weight / t.total * t.slots * {{ slot }} + 0.5e0) AS BIGINT) AS width
  FROM options AS o
  JOIN totals AS t ON t.line = o.line
),
laid AS {{ running_total("widths", "width", ["line"], "id", "ROWS", "id & 63", distributed) | nested }},
slotted AS (
  SELECT *, unnest(range((stop - width) >> 30, ((stop - 1) >> 30) + 1)) AS slot
  FROM (SELECT *, CAST(upto AS BIGINT) AS stop FROM laid WHERE width > 0) AS spans
),
{# Rounding can shorten a line by half a unit for each option, so points stay that far from its end. #}
points AS (
  SELECT a.*, l.line, CAST(floor({{ uniform("a.draw", salt) }} * t.slots * {{ slot - 1 }}) AS BIGINT) AS point
  FROM asks AS a
  JOIN lines AS l ON {{ same(keys + modes, "l", "a") }}
  JOIN totals AS t ON t.line = l.line
)
SELECT p.draw{% for column in carried %}, p.{{ column }}{% endfor %}{% for column in columns %}, s.{{ column }}{% endfor %}

FROM points AS p
JOIN slotted AS s ON s.line = p.line AND s.slot = p.point >> 30
WHERE p.point - (s.stop - s.width) BETWEEN 0 AND s.width - 1
