-- One client's transaction: reads through every model, and a write.
\set customer random(1, 200)
\set item random(1, 4500)
\set quantity random(0, 60)
BEGIN;
SELECT count(*) FROM items WHERE quantity < :quantity AND maker = 2 AND shipped IS NOT NULL;
SELECT count(*) FROM customers c JOIN orders o ON o.customer = c.id JOIN items i ON i.order_id = o.id
    JOIN products p USING (maker, number) WHERE c.id = :customer AND o.status <> 'open' AND p.price > :quantity;
UPDATE items SET quantity = :quantity WHERE id = :item;
SELECT count(*) FROM spending s WHERE s.orders > 2 AND NOT EXISTS (SELECT FROM notes n WHERE n.customer = s.customer AND n.stars = 1);
COMMIT;
