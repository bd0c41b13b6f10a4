{# The mean over the join of the sum of all the values. The mean of a sum is the sum of the means, so a
   row adds its own values to its children's means. #}
{% extends "message.sql" %}
{% from "macros.sql" import mean, own_plus_children %}

{% block times %}
{{ super() }},
    {{ own_plus_children(own, children, "mean") }} AS mean
{%- endblock %}

{% block plus %}
{{ super() }},
  {{ mean("mean", factors) }} AS mean
{%- endblock %}
