{# For each draw, which child it must follow in proportion to cost, if any.

   Squared distance is a sum over tables. So a draw in proportion to it first chooses one term of that sum: the
   row's own, or one child's subtree. Only that child is then drawn by cost, and the others uniformly.

   The choice is an exponential race: each term gets a random time whose rate is its share, and the least wins.
   `contested` is false for a draw whose cost an ancestor has already accounted for. #}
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
