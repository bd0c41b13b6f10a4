{# The share of some rows that have a partner in each of the neighbouring tables. #}
{% from "macros.sql" import same %}
WITH checked AS {{ rows | nested }}
SELECT CAST((
  SELECT count(*)
  FROM checked AS r
  {% for neighbour, keys in neighbours %}
  SEMI JOIN {{ neighbour | nested | shift }} AS s{{ loop.index }} ON {{ same(keys, "s" ~ loop.index, "r") }}
  {% endfor %}
) AS DOUBLE) / (SELECT count(*) FROM checked) AS share
