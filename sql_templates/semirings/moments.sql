{# The first two moments of each value over the join, from which its mean and variance follow.

   The values are deviations from a typical value, because raw squares would cancel. The greatest square
   `top`, and the greatest weight `peak` of one row's join rows, bound the rate at which any row is drawn. #}
{% extends "semirings/means.sql" %}
{% from "macros.sql" import mean %}

{% block times %}
{{ super() }}
    {%- for x in own %},
    r.{{ x }} * r.{{ x }} AS square_{{ x }},
    r.{{ x }} * r.{{ x }} AS top_{{ x }}
    {%- endfor %}
    {%- for child in children %}{% for x in child.values %},
    {{ child.alias }}.square_{{ x }},
    {{ child.alias }}.top_{{ x }}
    {%- endfor %}{% endfor %}
{% endblock %}

{% block plus %}
{{ super() }},
  {{ "max(n)" if factors else "1e0" }} AS peak
  {%- for x in values %},
  {{ mean("square_" ~ x, factors) }} AS square_{{ x }},
  max(top_{{ x }}) AS top_{{ x }}
  {%- endfor %}
{% endblock %}
