{# The share of some rows that have a partner in each of the neighbouring tables, or 1 if there are no rows. #}
WITH checked AS {{ rows | nested }}
SELECT coalesce(CAST((
  SELECT count(*)
  FROM checked AS r
  {% for neighbour, keys in neighbours %}
  SEMI JOIN {{ neighbour | nested | shift }} AS s{{ loop.index }} ON {{ same(keys, "s" ~ loop.index, "r") }}
  {% endfor %}
) AS DOUBLE) / nullif((SELECT count(*) FROM checked), 0), 1e0) AS share
