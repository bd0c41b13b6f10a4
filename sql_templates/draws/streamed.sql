{# For each request, one of the candidate rows that have its key, drawn in proportion to its weight. The result
   is distributed as that of draws/sorted.sql, but the candidates are streamed and never sorted, which is quicker
   when each key has very many.

   The requests that share a key form a `line`. `copies` is a Poisson sample of each line's candidates, a little
   larger than the line needs. In random order it is a sequence of independent draws, of which the line's
   n-th request takes the n-th. #}
WITH requests AS {{ requests | nested }},
lines AS (
  SELECT {{ (keys + modes) | join(", ") }}, min(draw) AS line, count(*) AS wanted FROM requests GROUP BY ALL
),
shuffled AS (
  SELECT *, row_number() OVER (PARTITION BY line ORDER BY draw ASC) AS turn
  FROM {{ copies | nested | shift }} AS copies
),
queued AS (
  SELECT r.*, l.line, row_number() OVER (PARTITION BY l.line ORDER BY r.draw ASC) AS turn
  FROM requests AS r
  JOIN lines AS l ON {{ same(keys + modes, "l", "r") }}
)
SELECT q.draw{% for column in carried %}, q.{{ column }}{% endfor %}{% for column in columns %}, d.{{ column }}{% endfor %}

FROM queued AS q
JOIN shuffled AS d ON d.line = q.line AND d.turn = q.turn
