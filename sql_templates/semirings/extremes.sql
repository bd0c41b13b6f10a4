{# The least and the greatest sum of all the values in any join row: the (min, +) and (max, +) semirings. #}
{% extends "message.sql" %}
{% from "macros.sql" import own_plus_children %}

{% block times %}
{{ super() }},
    {{ own_plus_children(own, children, "low") }} AS low,
    {{ own_plus_children(own, children, "high") }} AS high
{%- endblock %}

{% block plus %}
{{ super() }},
  min(low) AS low,
  max(high) AS high
{%- endblock %}
