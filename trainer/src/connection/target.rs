//! Chooses the server to connect to. libpq does the work; this only evens out differences between its builds.

use std::collections::HashMap;
use std::env;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::libpq::{self, Connection};
use crate::terminal::interrupt;

/// The socket directories of packaged and self-built servers. A build of libpq defaults to only one of them.
const SOCKET_DIRECTORIES: [&str; 3] = ["/var/run/postgresql", "/run/postgresql", "/tmp"];
/// The system's certificate authorities on Debian, on Fedora and on SUSE.
const SYSTEM_ROOT_FILES: [&str; 3] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
];
/// The first libpq version that supports `sslrootcert=system` and `PGREQUIREAUTH`.
const LIBPQ_16: i32 = 160_000;

#[derive(clap::Args)]
#[command(next_help_heading = "Connection options")]
pub struct Target {
    /// A database's name, URL or connection string; PG* variables and ~/.pgpass fill in the rest
    #[arg(short, long, global = true)]
    dbname: Option<String>,
    /// The server's host or socket directory; without a value, -h prints help
    #[arg(short, long, global = true)]
    host: Option<String>,
    /// The server's port
    #[arg(short, long, global = true)]
    port: Option<String>,
    /// The role to connect as
    #[arg(short = 'U', long, global = true)]
    username: Option<String>,
}

impl Target {
    /// Returns libpq's parameters that the flags set. `dbname` is last, since its own parameters win, as in psql.
    fn parameters(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let flags = [
            ("host", &self.host),
            ("port", &self.port),
            ("user", &self.username),
            ("dbname", &self.dbname),
        ];
        flags
            .into_iter()
            .filter_map(|(name, value)| Some((name, value.as_deref()?)))
    }

    pub fn is_given(&self) -> bool {
        self.parameters().next().is_some()
    }
}

/// Connection parameters for libpq. Later entries override earlier ones.
#[derive(Clone)]
pub struct Conninfo(Vec<(&'static str, String)>);

impl Conninfo {
    pub fn new(target: &Target) -> Result<Self> {
        let mut conninfo = Self(Vec::new());
        conninfo.set("fallback_application_name", "monom-trainer");
        for (name, value) in target.parameters() {
            conninfo.set(name, value);
        }
        conninfo.set("client_encoding", "UTF8");
        let resolved = conninfo.resolve();
        conninfo.find_socket(&resolved);
        if libpq::version() < LIBPQ_16 {
            conninfo.emulate_libpq_16_checks(&resolved)?;
        }
        Ok(conninfo)
    }

    /// Opens a connection whose statements Ctrl-C cancels.
    pub fn connect(&self) -> Result<Connection> {
        let connection = self.open_with(&[]);
        if connection.needs_password() && !connection.is_open() {
            bail!(
                "the server asks for a password\nDETAIL:  {}\nHINT:  Put it in ~/.pgpass, or set PGPASSWORD.",
                connection.last_error()
            );
        }
        ensure!(connection.is_open(), connection.last_error());
        let canceller = connection.canceller();
        interrupt::on_interrupt(move || canceller.cancel());
        Ok(connection)
    }

    /// Makes further connections reach the server that `connection` reached.
    pub fn pin_to(&mut self, connection: &Connection) {
        let address = connection.address();
        // An empty value overrides nothing, so pinning could leave one host with a whole list of addresses.
        let listed = connection.parameters();
        let can_override =
            |(name, value): &(&str, String)| !value.is_empty() || !listed.contains_key(*name);
        if address.iter().all(can_override) {
            self.0.extend(address);
        }
    }

    fn set(&mut self, name: &'static str, value: &str) {
        self.0.push((name, value.to_owned()));
    }

    fn open_with(&self, overrides: &[(&str, &str)]) -> Connection {
        let parameters = self.0.iter().map(|(name, value)| (*name, value.as_str()));
        Connection::open(
            &parameters
                .chain(overrides.iter().copied())
                .collect::<Vec<_>>(),
        )
    }

    /// Returns the parameters as libpq completes them, or none if they are invalid, which `connect` then reports.
    ///
    /// libpq applies a service file only when connecting. The invalid `gssencmode` stops this attempt before it uses
    /// the network, and the dummy password avoids a second warning about the password file.
    fn resolve(&self) -> HashMap<String, String> {
        let overrides = [("gssencmode", "invalid"), ("password", "unused")];
        self.open_with(&overrides).parameters()
    }

    /// If no host is named, uses the first of `SOCKET_DIRECTORIES` that holds the port's socket.
    fn find_socket(&mut self, resolved: &HashMap<String, String>) {
        if resolved.contains_key("host") || resolved.contains_key("hostaddr") {
            return;
        }
        let port = resolved.get("port").map_or("5432", String::as_str);
        let has_socket =
            |directory: &&str| Path::new(&format!("{directory}/.s.PGSQL.{port}")).exists();
        if let Some(directory) = SOCKET_DIRECTORIES.into_iter().find(has_socket) {
            self.set("host", directory);
        }
    }

    /// Emulates `sslrootcert=system` and rejects `PGREQUIREAUTH` for a libpq before 16, which would silently ignore
    /// both and so trust any server.
    fn emulate_libpq_16_checks(&mut self, resolved: &HashMap<String, String>) -> Result<()> {
        ensure!(
            env::var_os("PGREQUIREAUTH").is_none_or(|methods| methods.is_empty()),
            "PGREQUIREAUTH is set, and needs libpq 16 or later"
        );
        let value = |name: &str| resolved.get(name).map(String::as_str);
        if value("sslrootcert") != Some("system") {
            return Ok(());
        }
        // "prefer" is what libpq fills in when no mode is given.
        ensure!(
            matches!(value("sslmode"), Some("prefer" | "verify-full")),
            "sslrootcert=system needs sslmode=verify-full"
        );
        let usual = SYSTEM_ROOT_FILES
            .into_iter()
            .find(|file| Path::new(file).exists());
        let roots = env::var("SSL_CERT_FILE")
            .ok()
            .filter(|file| !file.is_empty());
        let roots = roots.as_deref().or(usual).context(
            "cannot find the system's root certificates\nHINT:  Name their file with sslrootcert.",
        )?;
        self.set("sslrootcert", roots);
        self.set("sslmode", "verify-full");
        Ok(())
    }
}
