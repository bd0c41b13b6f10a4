-- Two fact tables that meet in a dimension: each sale beside each visit of its customer.
SELECT quantity, amount, discount, age, income, minutes, pages
FROM sales
JOIN customers USING (customer_id)
JOIN visits USING (customer_id)
