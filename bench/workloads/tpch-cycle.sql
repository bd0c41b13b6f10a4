-- Line items bought from a supplier in the customer's own nation, which closes a cycle in the join.
SELECT l_quantity, l_extendedprice, o_totalprice, c_acctbal, s_acctbal
FROM lineitem, orders, customer, supplier
WHERE o_orderkey = l_orderkey AND c_custkey = o_custkey
  AND s_suppkey = l_suppkey AND s_nationkey = c_nationkey
