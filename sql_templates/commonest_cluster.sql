{# For `predict --per`: each row's commonest cluster among its join rows, the lowest number winning a tie.
   A join row with a missing value has no cluster: it lowers the share, and wins only when it stands alone. #}
WITH votes AS (
  SELECT owner, cluster, count(*) AS votes FROM {{ labelled | nested | shift }} AS l GROUP BY owner, cluster
),
ranked AS (
  SELECT
    *,
    CAST(votes AS DOUBLE) / sum(votes) OVER (PARTITION BY owner) AS share,
    row_number() OVER (PARTITION BY owner ORDER BY cluster IS NULL ASC, votes DESC, cluster ASC) AS place
  FROM votes
)
SELECT{{ columns | select_list }}
FROM {{ owners | nested }} AS o
JOIN ranked AS r ON r.owner = o.owner AND r.place = 1
