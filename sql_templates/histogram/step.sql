{# One step of a histogram of squared distances: the product of two sketches.

   A sketch lists, for each key, entries of `n` join rows at about `distance`. Joining two subtrees pairs
   every entry of one with every entry of the other that has the same key: distances add, and counts multiply.
   histogram/bucket.sql then merges the pairs into few entries again. If the sketch is `drawable`, a pair
   names the entries that it came from, so that a draw can retrace the steps, and `id` seeds its random numbers. #}
{% from "macros.sql" import random_bits %}
SELECT
  {% for key in keys %}
  a.{{ key }},
  {% endfor %}
  {% if drawable %}
  a.entry AS left_entry,
  b.entry AS right_entry,
  {{ random_bits("a.entry, b.entry", 0) }} AS id,
  {% endif %}
  a.distance + b.distance AS distance,
  a.n * b.n AS n
FROM {{ left }} AS a
JOIN {{ right }} AS b ON {{ same(on, "a", "b") }}
