//! Builds `neighbour.c`, a second extension that uses the same planner hooks as monom.

use std::env;
use std::process::Command;

use monom_pg_test::{Run, Server, checkout};

/// Compiles `neighbour.c`, and returns the SQL command that loads it.
pub fn load_neighbour(server: &Server) -> String {
    let pg_config = env::var_os("PG_CONFIG").unwrap_or("pg_config".into());
    let headers = Command::new(pg_config)
        .args(["--includedir-server", "--includedir"])
        .succeed();
    let library = server.directory().join("neighbour.so");
    Command::new("cc")
        .args(["-shared", "-fPIC", "-D_GNU_SOURCE", "-o"])
        .arg(&library)
        .args(headers.stdout.lines().map(|path| format!("-I{path}")))
        .arg(checkout().join("pg_test/tests/server/support/neighbour.c"))
        .succeed();
    format!("LOAD '{}'", library.display())
}
