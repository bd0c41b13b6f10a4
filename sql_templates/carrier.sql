{# Squared distance is a sum over tables, so a draw in proportion to it first chooses the part that carries
   the cost: this row, or one child's subtree. The parts run an exponential race. Only the winning child
   is then drawn by cost; the others are drawn uniformly. #}
{% from "macros.sql" import uniform %}
WITH raced AS (
  SELECT
    *,
    {% for name, share in shares.items() %}
    CASE WHEN {{ contested }} AND {{ share }} > 0 THEN -ln({{ uniform("draw", salts[loop.index0]) }}) / {{ share | bracketed }} END AS time_{{ name }}{{ "," if not loop.last }}
    {% endfor %}
  FROM {{ draws | nested | shift }} AS d
),
finished AS (
  SELECT *, least({% for name in shares %}time_{{ name }}{{ ", " if not loop.last }}{% endfor %}) AS winning FROM raced
)
SELECT draw, {{ columns | join(", ") }}{% for child in children %},
  coalesce(time_{{ child }} = winning, FALSE) AS by_cost_{{ child }}{% endfor %}

FROM finished
