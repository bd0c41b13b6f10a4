{# The cost of the join under boxes: for each cell, the weight of its join rows and their mean squared
   distance from its centre.

   A cell is a product of intervals, so each node can test its own features. `joins` pairs a row with every
   cell `c` that those features do not rule out, and with its children's messages for that cell. `cell` is
   among the keys, so one pass serves all cells.

   Squared distance is a sum over nodes. A row shows each part of it, since a draw in proportion to cost
   must choose among them: see draws/choose_cost_branch.sql. #}
{% extends "message.sql" %}
{% from "macros.sql" import mean %}

{% block times %}
{% set own_cost = cells.cost(own) %}
{{ super() }},
    {{ own_cost }} AS cost_own,
    {% for child in children %}
    {{ child.alias }}.cost AS cost_{{ child.node }},
    {% endfor %}
    {{ ([own_cost] + children | column("cost")) | total }} AS cost
{%- endblock %}

{% block plus %}
{{ super() }},
  {{ mean("cost", factors) }} AS cost
{%- endblock %}
