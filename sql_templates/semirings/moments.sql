{# All that is needed to scale the features, in one pass: the size of the join, its missing values, and the
   first two moments of each number.

   `numbers` are deviations from a typical value, because raw squares would cancel. `weights` multiply a row's
   weight. A join row with a missing number is left out if `dropping`. Otherwise that number counts as 0.

   whole, kept, n   the join rows; those that are not left out; and the weight of the latter
   missing_x        the share of the whole join in which x is NULL, NaN or infinite
   mean_x, square_x the weighted mean and mean square of x
   present_x        unless `dropping`, the share of the weight that has an x
   top_x, peak      the greatest square of x, and the greatest weight of one row's join rows: they bound the
                    rate at which any row is drawn
   bad              the share of the whole join whose weight is negative or missing
   extreme          1 if some missing number is infinite or huge, and so needs explaining

   Means pass up the tree unchanged, since more partners only change a row's `n`. A complete row is tested
   once, by the sum of its numbers, so clean data pays little for the care. #}
{% extends "message.sql" %}
{% set mine = own | select("in", numbers) | list %}
{% set below = values | select("in", numbers) | list %}
{% set my_weights = own | select("in", weights) | list %}
{% set is_weighted = factors or my_weights %}

{% block rows %}
(
    SELECT
      *,
      {% for x in mine %}
      {% if dropping %}
      CASE WHEN complete THEN {{ x }} END AS used_{{ x }},
      {% else %}
      CASE WHEN complete THEN {{ x }} WHEN isfinite({{ x }}) THEN {{ x }} ELSE 0e0 END AS used_{{ x }},
      {% endif %}
      CASE WHEN complete THEN NULL WHEN isfinite({{ x }}) THEN NULL ELSE 1e0 END AS lacks_{{ x }},
      {% endfor %}
      {{ "complete" if dropping else "TRUE" }} AS counted
    FROM (
      SELECT *, coalesce(isfinite({{ mine | total }}), FALSE) AS complete
      FROM {{ rows | nested | shift | shift | shift }} AS r
    ) AS r
  )
{%- endblock %}

{% block times %}
{% set valid = my_weights | map("filled", "isfinite(r.{0}) AND r.{0} >= 0") | join(" AND ") or "TRUE" %}
    {{ (row_weights + children | column("whole")) | product }} AS whole,
    CASE WHEN r.counted THEN {{ (row_weights + children | column("kept")) | product }} ELSE 0e0 END AS kept,
    CASE WHEN r.counted AND {{ valid }} THEN {{ (factors + my_weights | map("of", "r") | list) | product }} ELSE 0e0 END AS n,
    {% if weights %}
    greatest(CASE WHEN {{ valid }} THEN 0e0 ELSE 1e0 END, {{ children | column("bad") | total }}) AS bad,
    {% endif %}
    CASE WHEN {{ children | column("extreme") | total }} > 0 THEN 1e0 WHEN r.complete THEN NULL
      WHEN {{ mine | map("filled", "abs(r.{0}) BETWEEN " ~ (huge | number) ~ " AND " ~ (infinity | number)) | list | balanced("OR", "FALSE") }} THEN 1e0 END AS extreme
    {%- for x in mine %},
    r.lacks_{{ x }} AS missing_{{ x }},
    r.used_{{ x }} AS mean_{{ x }},
    r.used_{{ x }} * r.used_{{ x }} AS square_{{ x }},
    r.used_{{ x }} * r.used_{{ x }} AS top_{{ x }}
    {%- if not dropping %},
    coalesce(1 - r.lacks_{{ x }}, 1e0) AS present_{{ x }}
    {%- endif %}
    {%- endfor %}
    {%- for child in children %}{% for x in child.values if x in numbers %},
    {{ child.alias }}.missing_{{ x }}, {{ child.alias }}.mean_{{ x }}, {{ child.alias }}.square_{{ x }}, {{ child.alias }}.top_{{ x }}
    {%- if not dropping %}, {{ child.alias }}.present_{{ x }}{% endif %}
    {%- endfor %}{% endfor %}
{% endblock %}

{% block plus %}
{% set mean = "sum(n * {0}) / nullif(sum(n), 0)" if is_weighted else "sum({0}) / nullif(sum(n), 0)" %}
{% set share = "coalesce(sum(whole * {0}), 0) / sum(whole)" if factors else "coalesce(sum({0}), 0) / sum(whole)" %}
  sum(n) AS n,
  sum(whole) AS whole,
  sum(kept) AS kept,
  count(*) AS found,
  {{ "max(n)" if is_weighted else "1e0" }} AS peak,
  {% if weights %}
  {{ share.format("bad") }} AS bad,
  {% endif %}
  coalesce(max(extreme), 0) AS extreme
  {%- for x in below %},
  {{ share.format("missing_" ~ x) }} AS missing_{{ x }},
  {{ mean.format("mean_" ~ x) }} AS mean_{{ x }},
  {{ mean.format("square_" ~ x) }} AS square_{{ x }},
  max(top_{{ x }}) AS top_{{ x }}
  {%- if not dropping %},
  {{ mean.format("present_" ~ x) }} AS present_{{ x }}
  {%- endif %}
  {%- endfor %}
{% endblock %}
