-- A star of seven tables, with NULLs in keys and features, and four text columns.
SELECT quantity, amount, discount, age, income, price, kilograms, floor_area, density, temperature,
       channel, segment, department, offer
FROM sales
JOIN customers USING (customer_id)
JOIN products USING (product_id)
JOIN stores USING (store_id)
JOIN regions USING (region_id)
JOIN days USING (day_id)
LEFT JOIN promotions USING (promotion_id)
