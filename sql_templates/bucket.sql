{# Geometric bucketing of each key's multiset of squared distances.

   In order of distance, rows share an entry while their running count stays within one power of 1 + ε.
   An entry then takes its least distance, so the count at any radius is too high by at most that factor. #}
{% from "macros.sql" import running_total %}
WITH items AS {{ items | nested }},
ranked AS {{ running_total("items", "n", keys, "distance", "RANGE", "floor(64 * ln(distance + 1e-300))", distributed) | nested }}
SELECT
  CAST(hash(hash({{ keys | join(", ") }}, CAST(floor(ln(upto) / {{ log_growth | number }}) AS BIGINT))) & {{ 2 ** 63 - 1 }} AS BIGINT) AS entry,
  {{ (keys + columns) | join(", ") }}, distance, n
FROM ranked
