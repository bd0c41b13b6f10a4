{# For `relsql sql`: a row's nearest centre in SQLite's dialect, with a table's row for each coordinate i.
   Under cosine a vector is first divided by its largest coordinate m, so that no square overflows.
   CROSS JOIN makes the constant table the inner one, which SQLite then indexes. #}
(WITH
scaling(i, fill, logged, origin, std) AS (VALUES
{{ scaling }}),
centres(i{% for each in clusters %}, c{{ each }}{% endfor %}) AS (VALUES
{{ centres }}),
given(i, x) AS ({{ given | join("\n  UNION ALL ") }}),
filled AS (SELECT scaling.*, coalesce(x, fill) AS x FROM given CROSS JOIN scaling USING (i)),
scaled AS (SELECT i, {{ scaled }} AS z FROM filled),
{% if cosine %}
bounded AS (SELECT i, z, max(abs(z)) OVER () AS m FROM scaled),
vector AS (SELECT i, z, z / m / sqrt(sum((z / m) * (z / m)) OVER ()) AS u FROM bounded),
{% else %}
vector AS (SELECT i, z, z AS u FROM scaled),
{% endif %}
distances AS (
  SELECT count(*) = count(u) AS complete, count(*) = sum(z = 0) AS zeros
  {%- for each in clusters %},
    sum((u - c{{ each }}) * (u - c{{ each }})) AS d{{ each }}
  {%- endfor %}

  FROM vector CROSS JOIN centres USING (i))
SELECT CASE WHEN complete THEN {{ nearest }} WHEN zeros THEN {{ of_zeros }} END FROM distances)
