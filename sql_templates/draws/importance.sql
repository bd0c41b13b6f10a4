{# Drawn rows with their importance weights: how many join rows each stands for.

   That is in proportion to 1 / rate. Each cell's number of rows is known exactly, so the weights of its draws
   are scaled to add up to it. #}
WITH drawn AS (
  SELECT r.*, 1 / (list_extract({{ bases }}, r.cell + 1) + {{ slope | number }} * ({{ cost }})) AS inverse
  FROM {{ table }} AS r
  {% if cells %}
  JOIN {{ cells }} AS c ON c.cell = r.cell
  {% endif %}
)
SELECT {{ columns | map("of", "d") | join(", ") }}, d.inverse / t.total * list_extract({{ masses }}, d.cell + 1) AS importance
FROM drawn AS d
JOIN (SELECT cell, sum(inverse) AS total FROM drawn GROUP BY cell) AS t ON t.cell = d.cell
