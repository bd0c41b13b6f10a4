{# The aggregates of a GROUP BY, in the engine's exact types: counts, sums, extremes and variances.

   Each aggregate `a` is of a sum, or of a product, of operands that different nodes supply. A message carries
   `a_count`, the join rows below in which none of its operands is NULL, and over those rows `a_sum`, `a_low`
   and `a_high`. A child that supplies no operand of `a` only multiplies them by its `n`.

   A variance needs a second pass, which carries `a_squares`: the squared deviations from each key's own mean,
   which the first pass gives as `prior`. #}
{% extends "message.sql" %}

{% block times %}
    {{ factors | balanced("*", "1") }} AS n
    {%- for a in aggregates if a.supplied_by(values) %}
    {%- set mine = a.supplied_by(own) | map("of", "r") | list %}
    {%- set suppliers = a.suppliers(children) %}
    {%- set count = a.count_of(mine, children) %},
    {{ count }} AS {{ a.name }}_count
    {%- if a.needs_sum and a.operator == "*" %},
    {{ (mine + a.each_child(children, "sum")) | balanced("*", "1") }} AS {{ a.name }}_sum
    {%- elif a.needs_sum %},
    {% if mine %}({{ mine | balanced("+", "0") }}) * {{ a.each_child(children, "count") | balanced("*", "1") }}{% else %}0{% endif %}
    {%- for child in suppliers %} + {{ a.times_siblings(child, children, "sum") }}{% endfor %} AS {{ a.name }}_sum
    {%- endif %}
    {%- if a.needs_extremes %}{% for end in ("low", "high") %},
    {{ (mine + suppliers | column(a.name ~ "_" ~ end)) | balanced("+", "0") }} AS {{ a.name }}_{{ end }}
    {%- endfor %}{% endif %}
    {%- if a.needs_squares and second_pass %},
    {{ count }} * {{ a.deviation(mine, suppliers) }} * {{ a.deviation(mine, suppliers) }}
    {%- for child in suppliers %} + {{ a.times_siblings(child, children, "squares") }}{% endfor %} AS {{ a.name }}_squares
    {%- endif %}
    {%- endfor %}
{% endblock %}

{% block plus %}
  CAST(sum(n) AS HUGEINT) AS n
  {%- for a in aggregates if a.supplied_by(values) %},
  CAST(sum({{ a.name }}_count) AS HUGEINT) AS {{ a.name }}_count
  {%- if a.needs_sum %},
  sum({{ a.name }}_sum) AS {{ a.name }}_sum
  {%- endif %}
  {%- if a.needs_extremes %},
  min({{ a.name }}_low) AS {{ a.name }}_low,
  max({{ a.name }}_high) AS {{ a.name }}_high
  {%- endif %}
  {%- if a.needs_squares and second_pass %},
  sum({{ a.name }}_squares) AS {{ a.name }}_squares
  {%- endif %}
  {%- endfor %}
{% endblock %}
