{# What pick.sql does, for keys with very many options: they are streamed, and never sorted.

   `copies` holds a shuffled Poisson sample of each key's options, which is a sequence of independent
   draws. It is made long enough to serve the key's asks, which take from it in turn. #}
{% from "macros.sql" import same %}
WITH asks AS {{ asks | nested }},
lines AS (
  SELECT {{ (keys + modes) | join(", ") }}, min(draw) AS line, count(*) AS wanted FROM asks GROUP BY ALL
),
dealt AS (
  SELECT *, row_number() OVER (PARTITION BY line ORDER BY draw) AS turn
  FROM {{ copies | nested | shift }} AS copies
),
queued AS (
  SELECT a.*, l.line, row_number() OVER (PARTITION BY l.line ORDER BY a.draw) AS turn
  FROM asks AS a
  JOIN lines AS l ON {{ same(keys + modes, "l", "a") }}
)
SELECT q.draw{% for column in carried %}, q.{{ column }}{% endfor %}{% for column in columns %}, d.{{ column }}{% endfor %}

FROM queued AS q
JOIN dealt AS d ON d.line = q.line AND d.turn = q.turn
