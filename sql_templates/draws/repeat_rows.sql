{# `times` copies of each row, each with a random identity of its own, `draw`. #}
{% from "macros.sql" import random_bits %}
SELECT {{ random_bits(identity ~ ", nth", salt) }} AS draw, {{ identity }}
FROM (SELECT *, unnest(range(0, {{ times }})) AS nth FROM {{ rows | nested }} AS r) AS copies
