{# Pieces that several statements share. #}

{# Equality of two rows' keys. #}
{% macro same(keys, left, right) -%}
{% for key in keys %}{{ left }}.{{ key }} {{ key | equals }} {{ right }}.{{ key }}{{ " AND " if not loop.last }}{% else %}TRUE{% endfor %}
{%- endmacro %}

{# Randomness is a hash of a row's identity and a salt, so it does not depend on threads or retries.
   One round of hashing leaves nearby salts correlated; two do not. #}
{% macro random_bits(identity, salt, bits) -%}
CAST(hash(hash({{ identity }}, CAST({{ salt }} AS BIGINT))) & {{ 2 ** bits - 1 }} AS BIGINT)
{%- endmacro %}

{# Uniform in (0, 1). #}
{% macro uniform(identity, salt) -%}
(({{ random_bits(identity, salt, 52) }} + 0.5e0) / {{ 2 ** 52 }}e0)
{%- endmacro %}

{# `source` and the running total of `amount`, as `upto`. Ties in `order` share a total if `frame` is RANGE.
   On a cluster a partition is one task, so a hot key is cut into blocks that are summed side by side. #}
{% macro running_total(source, amount, partition, order, frame, block, distributed) -%}
{% if distributed %}
SELECT s.*, b.earlier + sum({{ amount }}) OVER (
  PARTITION BY {% for key in partition %}s.{{ key }}, {% endfor %}s.block ORDER BY {{ order }} {{ frame }} UNBOUNDED PRECEDING
) AS upto
FROM (SELECT *, {{ block }} AS block FROM {{ source }}) AS s
JOIN (
  SELECT *, coalesce(sum(subtotal) OVER (
    PARTITION BY {{ partition | join(", ") }} ORDER BY block ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
  ), 0) AS earlier
  FROM (SELECT {{ partition | join(", ") }}, {{ block }} AS block, sum({{ amount }}) AS subtotal FROM {{ source }} GROUP BY ALL) AS blocks
) AS b ON {{ same(partition, "b", "s") }} AND b.block = s.block
{%- else %}
SELECT *, sum({{ amount }}) OVER (PARTITION BY {{ partition | join(", ") }} ORDER BY {{ order }} {{ frame }} UNBOUNDED PRECEDING) AS upto
FROM {{ source }}
{%- endif %}
{%- endmacro %}
