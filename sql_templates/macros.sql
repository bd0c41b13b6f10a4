{# Pieces that several statements share. The filters, and the function `same`, come from sumprod/sql.py. #}

{# The mean of a node's column over its join rows. `factors` is empty if every row stands for one join row. #}
{% macro mean(column, factors) -%}
{% if factors %}sum(n * {{ column }}) / sum(n){% else %}avg({{ column }}){% endif %}
{%- endmacro %}

{# The sum of a row's own values and of one column of each child's message. #}
{% macro own_plus_children(own, children, name) -%}
{{ (own | map("of", "r") | list + children | column(name)) | total }}
{%- endmacro %}

{# The sum over a cross product of several sets of rows, given each set's own sum and its number of rows.
   Each half's sum is repeated once for every row of the other half. #}
{% macro sum_over_partners(sums, counts) -%}
{% set half = sums | length // 2 %}
{% if half %}
({{ sum_over_partners(sums[:half], counts[:half]) }}) * ({{ counts[half:] | product }}) + ({{ sum_over_partners(sums[half:], counts[half:]) }}) * ({{ counts[:half] | product }})
{%- else %}
{{ sums[0] }}
{%- endif %}
{%- endmacro %}

{# Randomness is a hash of a row's identity and a salt, so it does not depend on threads or retries.
   One round of hashing leaves nearby salts correlated; two do not. 63 bits are all that a BIGINT holds
   without its sign. #}
{% macro random_bits(identity, salt, bits=63) -%}
CAST(hash(hash({{ identity }}, CAST({{ salt }} AS BIGINT))) & {{ 2 ** bits - 1 }} AS BIGINT)
{%- endmacro %}

{# A random number that is uniform between 0 and 1, and is neither. #}
{% macro uniform(identity, salt) -%}
(({{ random_bits(identity, salt, 52) }} + 0.5e0) / {{ 2 ** 52 }}e0)
{%- endmacro %}

{# The rows of `source`, with the running total of `amount` as `upto`.
   Ties in `order` share a total if `frame` is RANGE.
   On a distributed engine a partition is one task, so a hot key is cut into blocks that are summed side by side. #}
{% macro running_total(source, amount, partition, order, frame, block, distributed) -%}
{% if distributed %}
SELECT s.*, b.earlier + sum({{ amount }}) OVER (
  PARTITION BY {% for key in partition %}s.{{ key }}, {% endfor %}s.block ORDER BY {{ order }} ASC {{ frame }} UNBOUNDED PRECEDING
) AS upto
FROM (SELECT *, {{ block }} AS block FROM {{ source }}) AS s
JOIN (
  SELECT *, coalesce(sum(subtotal) OVER (
    PARTITION BY {{ partition | join(", ") }} ORDER BY block ASC ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
  ), 0) AS earlier
  FROM (SELECT {{ partition | join(", ") }}, {{ block }} AS block, sum({{ amount }}) AS subtotal FROM {{ source }} GROUP BY ALL) AS blocks
) AS b ON {{ same(partition, "b", "s") }} AND b.block = s.block
{%- else %}
SELECT *, sum({{ amount }}) OVER (PARTITION BY {{ partition | join(", ") }} ORDER BY {{ order }} ASC {{ frame }} UNBOUNDED PRECEDING) AS upto
FROM {{ source }}
{%- endif %}
{%- endmacro %}
