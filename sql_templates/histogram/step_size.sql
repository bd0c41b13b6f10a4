{# How many pairs histogram/step.sql would make, so that a step too large is refused before it starts. #}
{% set keys = on | join(", ") %}
SELECT sum(a.n * b.n) AS pairs
FROM (SELECT {{ keys }}, count(*) AS n FROM {{ left }} GROUP BY {{ keys }}) AS a
JOIN (SELECT {{ keys }}, count(*) AS n FROM {{ right }} GROUP BY {{ keys }}) AS b ON {{ same(on, "a", "b") }}
