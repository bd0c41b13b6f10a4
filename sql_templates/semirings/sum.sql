{# The sum over the join of all the values, as `total`, and the sum of their absolute values, as `magnitude`.

   Nothing is divided, so a sum of whole numbers is exact while its magnitude is below 2^53. #}
{% extends "message.sql" %}
{% from "macros.sql" import sum_over_partners %}

{% block times %}
{% set mine = own | map("of", "r") | list %}
{% set counts = ["1"] + children | column("n") %}
{{ super() }},
    {{ sum_over_partners([mine | total] + children | column("total"), counts) }} AS total,
    {{ sum_over_partners([mine | map("absolute") | list | total] + children | column("magnitude"), counts) }} AS magnitude
{%- endblock %}

{% block plus %}
{{ super() }},
  sum(total) AS total,
  sum(magnitude) AS magnitude
{%- endblock %}
