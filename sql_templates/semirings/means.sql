{# The mean of each value over the join, or NULL if the value is NULL in any join row.

   Sums travel up the tree as means. Joining a row to more partners changes its `n` and leaves its means
   as they are, so a child's means are simply passed on. #}
{% extends "message.sql" %}
{% from "macros.sql" import mean %}

{% block times %}
{{ super() }}
    {%- for x in own %},
    r.{{ x }} AS mean_{{ x }}
    {%- endfor %}
    {%- for child in children %}{% for x in child.values %},
    {{ child.alias }}.mean_{{ x }}
    {%- endfor %}{% endfor %}
{% endblock %}

{% block plus %}
{{ super() }}
  {%- for x in values %},
  CASE WHEN count(mean_{{ x }}) = count(*) THEN {{ mean("mean_" ~ x, factors) }} END AS mean_{{ x }}
  {%- endfor %}
{% endblock %}
