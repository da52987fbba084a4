//! Reaching a server as psql does.

mod parameters;
mod password_file;
mod session;
mod tls;

use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use postgres::config::{ChannelBinding, SslMode};
use postgres::error::SqlState;
use postgres::{Client, Config};

use self::parameters::Parameters;
pub use self::session::{Session, server_error};
use self::tls::Tls;
use crate::{interrupt, terminal};

/// Where packaged and self-built servers keep their sockets.
const SOCKET_DIRECTORIES: [&str; 3] = ["/var/run/postgresql", "/run/postgresql", "/tmp"];

#[derive(clap::Args)]
pub struct Target {
    /// A database's name, URL or connection string; PG* variables and ~/.pgpass fill in the rest
    #[arg(short, long)]
    dbname: Option<String>,
}

/// The server that answered, so that further connections reach the same one.
pub struct Server {
    config: Config,
    tls: Tls,
}

impl Server {
    /// Connects to the first listed host that accepts and suits.
    pub fn find(target: &Target) -> Result<(Self, Client)> {
        let parameters = Parameters::gather(target.dbname.as_deref())?;
        let list = |name: &str| {
            parameters
                .get(name)
                .unwrap_or_default()
                .split(',')
                .collect::<Vec<_>>()
        };
        let (hosts, addresses, ports) = (list("host"), list("hostaddr"), list("port"));
        let count = hosts.len().max(addresses.len());
        ensure!(
            [1, count].contains(&ports.len()),
            "cannot match {} ports to {count} hosts",
            ports.len()
        );
        let passwords = match parameters.get("password") {
            Some(_) => String::new(),
            None => password_file::read(&parameters.path("passfile", ".pgpass")),
        };
        let mut failures = Vec::new();
        for demand in demands(&parameters)? {
            for at in 0..count {
                let [host, address] =
                    [&hosts, &addresses].map(|list| list.get(at).copied().unwrap_or_default());
                let port = Some(ports[at.min(ports.len() - 1)]).filter(|port| !port.is_empty());
                let port: u16 = number("port", port.unwrap_or("5432"))?;
                let host = [host, address].into_iter().find(|name| !name.is_empty());
                let host = host.unwrap_or_else(|| socket_directory(port));
                let config = configure(&parameters, &passwords, host, address, port)?;
                let mut server = Self {
                    config,
                    tls: Tls::new(&parameters, host.starts_with('/'))?,
                };
                match server.first_connection(demand) {
                    Ok(client) => return Ok((server, client)),
                    Err(cause) => failures.push(format!(
                        "cannot connect to \"{host}\", port {port}: {cause}"
                    )),
                }
            }
        }
        Err(anyhow!(failures.join("\n")))
    }

    pub fn database(&self) -> &str {
        self.config.get_dbname().unwrap_or_default()
    }

    pub fn connect(&self) -> Result<Client> {
        self.open()
            .map_err(|error| anyhow!("cannot open another connection: {}", server_error(&error)))
    }

    fn open(&self) -> Result<Client, postgres::Error> {
        let client = self.config.connect(self.tls.connector.clone())?;
        let (token, connector) = (client.cancel_token(), self.tls.connector.clone());
        // Nothing more can be done about a cancel request that fails.
        interrupt::on_interrupt(move || drop(token.cancel_query(connector)));
        Ok(client)
    }

    /// Settles whether to use TLS, and checks that the server is of the kind demanded.
    fn first_connection(&mut self, demand: &str) -> Result<Client> {
        let mut causes: Vec<String> = Vec::new();
        for mode in self.tls.modes {
            self.config.ssl_mode(*mode);
            let error = match self.open() {
                Ok(mut client) => {
                    let suits = client.query_one(&format!("SELECT {demand}"), &[]);
                    let suits: bool = suits.map_err(|error| server_error(&error))?.get(0);
                    ensure!(suits, "the server does not meet target_session_attrs");
                    return Ok(client);
                }
                Err(error) => error,
            };
            let cause = server_error(&error).to_string();
            let may_be_tls = error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION)
                || (*mode != SslMode::Disable && cause.contains("TLS"));
            if cause.ends_with("password missing") {
                bail!(
                    "the server asks for a password\nHINT:  Put it in ~/.pgpass, or set PGPASSWORD."
                );
            } else if !causes.contains(&cause) {
                causes.push(cause);
            }
            if !may_be_tls {
                break;
            }
        }
        Err(anyhow!(causes.join("; ")))
    }
}

/// What `target_session_attrs` asks of a server, as SQL, for each pass over the hosts.
fn demands(parameters: &Parameters) -> Result<&'static [&'static str]> {
    Ok(
        match parameters.get("target_session_attrs").unwrap_or("any") {
            "any" => &["true"],
            "read-write" => &["NOT pg_catalog.current_setting('transaction_read_only')::boolean"],
            "read-only" => &["pg_catalog.current_setting('transaction_read_only')::boolean"],
            "primary" => &["NOT pg_catalog.pg_is_in_recovery()"],
            "standby" => &["pg_catalog.pg_is_in_recovery()"],
            "prefer-standby" => &["pg_catalog.pg_is_in_recovery()", "true"],
            other => bail!("invalid target_session_attrs value: \"{other}\""),
        },
    )
}

fn socket_directory(port: u16) -> &'static str {
    let has_socket = |directory: &&str| {
        Path::new(directory)
            .join(format!(".s.PGSQL.{port}"))
            .exists()
    };
    SOCKET_DIRECTORIES
        .into_iter()
        .find(has_socket)
        .unwrap_or(SOCKET_DIRECTORIES[0])
}

fn number<T: FromStr>(name: &str, text: &str) -> Result<T> {
    text.trim()
        .parse()
        .ok()
        .with_context(|| format!("invalid {name} value: \"{text}\""))
}

fn configure(
    parameters: &Parameters,
    passwords: &str,
    host: &str,
    address: &str,
    port: u16,
) -> Result<Config> {
    let user = match parameters.get("user") {
        Some(user) => user.to_owned(),
        None => {
            whoami::username().context("cannot find the name of the current user; set PGUSER")?
        }
    };
    let dbname = parameters.get("dbname").unwrap_or(&user);
    let mut config = Config::new();
    config.host(host).port(port).user(&user).dbname(dbname);
    config.application_name(
        parameters
            .get("application_name")
            .unwrap_or("monom-trainer"),
    );
    config.notice_callback(|notice| terminal::say(notice.severity(), notice.message()));
    if !address.is_empty() {
        config.hostaddr(number("hostaddr", address)?);
    }
    if let Some(options) = parameters.get("options") {
        config.options(options);
    }
    let listed_host = if SOCKET_DIRECTORIES.contains(&host) {
        "localhost"
    } else {
        host
    };
    let listed = || password_file::find(passwords, [listed_host, &port.to_string(), dbname, &user]);
    if let Some(password) = parameters
        .get("password")
        .map(str::to_owned)
        .or_else(listed)
    {
        config.password(password);
    }
    config.channel_binding(
        match parameters.get("channel_binding").unwrap_or("prefer") {
            "disable" => ChannelBinding::Disable,
            "prefer" => ChannelBinding::Prefer,
            "require" => ChannelBinding::Require,
            other => bail!("invalid channel_binding value: \"{other}\""),
        },
    );
    ensure!(
        parameters.get("gssencmode") != Some("require"),
        "monom-trainer does not support GSSAPI encryption"
    );
    config.keepalives(parameters.get("keepalives") != Some("0"));
    type Setter = fn(&mut Config, Duration) -> &mut Config;
    let durations: [(&str, Setter); 3] = [
        ("connect_timeout", Config::connect_timeout),
        ("keepalives_idle", Config::keepalives_idle),
        ("keepalives_interval", Config::keepalives_interval),
    ];
    for (name, set) in durations {
        if let seconds @ 1.. = number::<i32>(name, parameters.get(name).unwrap_or("0"))? {
            set(
                &mut config,
                Duration::from_secs(seconds.unsigned_abs().into()),
            );
        }
    }
    Ok(config)
}
