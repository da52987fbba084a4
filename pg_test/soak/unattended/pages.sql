-- One page of the application. Each statement is a transaction, so that only monom could hold a migration up for long.
\set tenant random(0, 19)
\set value random(0, 30)
\set account 20 * random(1, 99) + :tenant
SELECT set_config('app.tenant', :tenant::text, false);
SELECT count(*), sum(total) FROM orders o JOIN accounts a ON a.id = o.account WHERE status = :value AND priority = :value AND region < 9;
SELECT count(*) FROM events e JOIN accounts a ON a.id = e.account WHERE kind = :value AND severity = :value AND plan = 1 AND region < 5;
SELECT id, status FROM orders WHERE account = :account ORDER BY id DESC LIMIT 5;
UPDATE orders SET total = total + 1 WHERE account = :account AND status = :value;
INSERT INTO orders (account, tenant, status, priority, total) VALUES (:account, :tenant, :value, :value, 1);
INSERT INTO events SELECT day, :account, :value, :value FROM today;
