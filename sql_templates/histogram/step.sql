{# One step of a histogram of squared distances: the product of two sketches.

   A sketch lists, for each key, entries of `n` join rows at about `distance`. Joining two subtrees pairs
   every entry of one with every entry of the other that has the same key: distances add, and counts multiply.
   histogram/bucket.sql then merges the pairs into few entries again. A pair names the entries that it came
   from, so that a draw can retrace the steps. #}
{% from "macros.sql" import random_bits, same %}
SELECT
  {% for key in keys %}
  a.{{ key }},
  {% endfor %}
  a.entry AS left_entry,
  b.entry AS right_entry,
  a.distance + b.distance AS distance,
  a.n * b.n AS n,
  {{ random_bits("a.entry, b.entry", 0, 63) }} AS id
FROM {{ left }} AS a
JOIN {{ right }} AS b ON {{ same(on, "a", "b") }}
