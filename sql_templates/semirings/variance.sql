{# The variance over the join of the sum of all the values, in a second pass after total.sql.

   Given a row, its children's subtrees vary independently, so their variances add. The row then adds its
   own squared deviation from its key's mean, which is `prior.mean`. No large numbers are subtracted. #}
{% extends "semirings/total.sql" %}
{% from "macros.sql" import mean, own_plus_children %}

{% block times %}
{% set deviation = "(" ~ own_plus_children(own, children, "mean") ~ " - prior.mean)" %}
{{ super() }},
    {{ deviation }} * {{ deviation }} + {{ own_plus_children([], children, "variance") }} AS variance
{%- endblock %}

{% block plus %}
{{ super() }},
  {{ mean("variance", factors) }} AS variance
{%- endblock %}
