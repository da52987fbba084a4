//! Runs `monom-trainer` on a small database, and reads and writes its files.

use std::fs;
use std::process::{Child, Command, Stdio};

use monom_pg_test::{Run, Server};
use serde_json::Value;

pub const DATABASE: &str = "shop";

/// Small tables with correlated columns, NULLs, awkward text and a skewed foreign key.
pub const SHOP: &str = "
    CREATE TABLE customers (id int PRIMARY KEY, region int, city text);
    INSERT INTO customers SELECT n, n / 20, 'St. John''s, #' || n / 10 FROM generate_series(0, 199) n;
    CREATE TABLE orders (customer int REFERENCES customers, total numeric, tax real, day date);
    INSERT INTO orders
    SELECT n * n / 45001, n % 97, nullif(n % 97, 5) * 0.1, date '2024-01-01' + n / 30 FROM generate_series(1, 3000) n;
    ANALYZE";

/// Builds a `monom-trainer` command with these space-separated arguments, run in the server's directory.
pub fn trainer(server: &Server, arguments: &str) -> Command {
    let mut command = server.command("monom-trainer", DATABASE);
    command.args(arguments.split_whitespace());
    command
}

/// Runs the command with `--json`, and parses its output.
#[track_caller]
pub fn json(command: &mut Command) -> Value {
    serde_json::from_str(&command.arg("--json").succeed().stdout)
        .expect("standard output is JSON alone")
}

#[track_caller]
pub fn assert_fails_with(command: &mut Command, cause: &str) {
    let finished = command.fail();
    assert!(
        finished.stderr.contains(cause) && !finished.stderr.contains("panicked"),
        "{}",
        finished.stderr
    );
    assert_eq!(finished.stdout, "");
}

pub fn write(server: &Server, name: &str, content: impl AsRef<[u8]>) {
    fs::write(server.directory().join(name), content).unwrap();
}

#[track_caller]
pub fn read(server: &Server, name: &str) -> String {
    fs::read_to_string(server.directory().join(name)).expect(name)
}

/// Returns the file names in the server's directory, apart from the server's own.
pub fn files(server: &Server) -> Vec<String> {
    let names = fs::read_dir(server.directory())
        .unwrap()
        .map(|entry| entry.unwrap().file_name());
    let mut names: Vec<String> = names.map(|name| name.into_string().unwrap()).collect();
    names.retain(|name| !["data", "log"].contains(&name.as_str()) && !name.starts_with(".s.PGSQL"));
    names.sort();
    names
}

pub fn start(command: &mut Command) -> Child {
    command
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap()
}

/// Sends SIGINT, and asserts that the process exits with code 130.
#[track_caller]
pub fn press_ctrl_c(mut child: Child) {
    Command::new("sh")
        .args(["-c", &format!("kill -INT {}", child.id())])
        .succeed();
    assert_eq!(child.wait().unwrap().code(), Some(130));
}
