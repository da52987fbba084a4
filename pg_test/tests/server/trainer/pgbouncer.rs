//! monom-trainer through pgbouncer in transaction mode.

use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use monom_pg_test::{Run, Server, wait_until};

use crate::support::trainer::*;

/// pgbouncer's port. It only names a socket in the server's own directory, so it clashes with nothing.
const PORT: &str = "6432";
/// Reads all the session state that a pooled client could inherit. pgbouncer sets `application_name` for each client.
const SESSION_STATE: &str = "SELECT pg_backend_pid(),
    (SELECT array_agg(name || '=' || setting ORDER BY name) FROM pg_settings
     WHERE name <> 'application_name' AND name NOT LIKE '%.%'),
    coalesce(nullif(current_setting('monom.enabled', true), ''), 'on'),
    (SELECT count(*) FROM pg_cursors), (SELECT count(*) FROM pg_prepared_statements),
    (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'), pg_my_temp_schema()";

struct Pooler<'a> {
    server: &'a Server,
    process: Child,
}

impl<'a> Pooler<'a> {
    /// Starts pgbouncer. Its clients wait indefinitely for a server connection, and it resets none between clients.
    fn start(server: &'a Server, pool_size: usize) -> Self {
        let directory = server.directory().display();
        server.write_data_file("users.txt", "\"postgres\" \"\"\n");
        let settings = format!(
            "[databases]\n{DATABASE} = host={directory} port={}\n\
             [pgbouncer]\nunix_socket_dir = {directory}\nlisten_port = {PORT}\n\
             auth_type = trust\nauth_file = data/users.txt\n\
             pool_mode = transaction\ndefault_pool_size = {pool_size}\nquery_wait_timeout = 0\n",
            server.port()
        );
        server.write_data_file("pgbouncer.ini", settings);
        // Debian keeps it off an ordinary user's PATH.
        let program = ["/usr/sbin/pgbouncer"]
            .into_iter()
            .find(|path| Path::new(path).exists());
        let mut command = server.server_command(program.unwrap_or("pgbouncer"));
        let pooler = Self {
            server,
            process: start(command.arg("data/pgbouncer.ini")),
        };
        let socket = PathBuf::from(format!("{directory}/.s.PGSQL.{PORT}"));
        wait_until("pgbouncer listens", || {
            socket.exists() && pooler.psql("SELECT").finish().code == Some(0)
        });
        pooler
    }

    fn trainer(&self, arguments: &str) -> Command {
        let mut command = trainer(self.server, arguments);
        command.env("PGPORT", PORT);
        command
    }

    fn psql(&self, sql: &str) -> Command {
        let mut command = self.server.command("psql", DATABASE);
        command.env("PGPORT", PORT).args(["-At", "--command", sql]);
        command
    }
}

impl Drop for Pooler<'_> {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[test]
fn every_command_works_on_a_pool_of_one_and_leaves_its_connection_as_it_was() {
    for encoding in ["UTF8", "WIN1252"] {
        let server = Server::start();
        let create = format!("CREATE DATABASE {DATABASE} ENCODING '{encoding}' TEMPLATE template0");
        server.connect("postgres").run(&create);
        let mut connection = server.connect(DATABASE);
        connection.run(&format!("CREATE EXTENSION monom; {SHOP}"));
        let pooler = Pooler::start(&server, 1);
        let state = || pooler.psql(SESSION_STATE).succeed().stdout;
        let before = state();
        for arguments in [
            "generate orders --queries 40 --output q.sql",
            "label q.sql --output pooled.sql --jobs 4",
            "train orders --queries 100 --epochs 1 --labels sql --workload pooled.sql",
            "train --joins --queries 100 --epochs 1",
            "score orders --queries 20",
            "score --joins --queries 20",
            "tune orders --lambda 1 --c 10 --hidden 4 --epochs 1 --queries 50 --test-queries 20 --test-pairs 20 -o r.json",
        ] {
            pooler.trainer(arguments).succeed();
            assert_eq!(state(), before, "{arguments}");
        }
        assert_fails_with(&mut pooler.trainer("train missing"), "does not exist");
        assert_eq!(state(), before);

        assert_eq!(
            connection.value::<i64>("SELECT count(*) FROM monom_joins"),
            1
        );
        trainer(&server, "label q.sql --output direct.sql").succeed();
        assert_eq!(read(&server, "pooled.sql"), read(&server, "direct.sql"));
    }
}

#[test]
fn more_jobs_than_the_pool_holds_share_one_snapshot_and_ctrl_c_cancels_them() {
    let server = Server::start();
    let mut connection = server.create_plain_database(DATABASE);
    connection.run(
        "CREATE TABLE t AS SELECT generate_series(1, 100) n;
         CREATE VIEW gated AS SELECT n FROM t WHERE pg_advisory_xact_lock_shared(1) IS NOT NULL;
         SELECT pg_advisory_lock(1)",
    );
    let queries: String = (0..12)
        .map(|bound| format!("gated##n,>,-{bound}#\n"))
        .collect();
    write(&server, "in.csv", queries);
    let pooler = Pooler::start(&server, 2);
    let mut watcher = server.connect(DATABASE);
    let mut wait_for_waiters = |count: i64| {
        let waiters = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND NOT granted";
        wait_until("that many counts wait at the gate", || {
            watcher.value::<i64>(waiters) == count
        });
    };
    let label = || start(&mut pooler.trainer("label in.csv --output out.csv --jobs 6"));

    let interrupted = label();
    wait_for_waiters(2);
    press_ctrl_c(interrupted);
    wait_for_waiters(0);

    let mut finishing = label();
    wait_for_waiters(2);
    connection.run("DELETE FROM t");
    connection.run("SELECT pg_advisory_unlock(1)");
    assert!(finishing.wait().unwrap().success());
    assert_eq!(read(&server, "out.csv").matches("#100\n").count(), 12);
}
