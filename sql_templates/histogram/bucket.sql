{# Geometric bucketing: label each item of a multiset of squared distances with the bucket that it falls in.

   In order of distance, a key's items share a bucket while their running count stays within one power of
   exp(log_growth). Each bucket becomes one entry of the sketch, at its least distance, so the count at any
   radius is too high by at most that factor. #}
{% from "macros.sql" import running_total %}
{# On a distributed engine, distances within a factor of e^(1/64) form one block of the running total. #}
{% set block = "floor(64 * ln(distance + 1e-300))" %}
WITH items AS {{ items | nested }},
ranked AS {{ running_total("items", "n", keys, "distance", "RANGE", block, distributed) | nested }}
SELECT
  CAST(floor(ln(upto) / {{ log_growth | number }}) AS BIGINT) AS bucket,
  {{ (keys + columns) | join(", ") }}, distance, n
FROM ranked
