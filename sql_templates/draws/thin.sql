{# Of the rows that survived a ceiling on their rate, those that their true rate keeps.

   The random number is the one that the ceiling was tested against. So each join row is kept, independently,
   with the probability `chance`, and stands for 1 / chance rows. #}
{% from "macros.sql" import random_bits, uniform %}
SELECT {{ random_bits("id", salts[1]) }} AS draw, TRUE AS passes, 1 / chance AS importance, {{ columns | join(", ") }}
FROM (
  SELECT *, least(1e0, {{ base | number }} + {{ slope | number }} * ({{ costs | total }})) AS chance
  FROM {{ rows | nested | shift }} AS r
) AS rated
WHERE {{ uniform("id", salts[0]) }} < chance
