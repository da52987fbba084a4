//! Connection parameters, gathered as libpq gathers them: from `--dbname`, a service, then `PG*`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result, bail, ensure};
use percent_encoding::percent_decode_str;

/// Each parameter that we honour, with its environment variable.
const KNOWN: &[(&str, &str)] = &[
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("service", "PGSERVICE"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("gssencmode", "PGGSSENCMODE"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("sslcrl", "PGSSLCRL"),
    ("sslpassword", ""),
    ("keepalives", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    // Text is always exchanged as UTF-8.
    ("client_encoding", ""),
];
/// These demand checks that we cannot make, so ignoring them would be unsafe.
const REFUSED_VARIABLES: &[&str] = &[
    "PGREQUIREAUTH",
    "PGREQUIREPEER",
    "PGREQUIRESSL",
    "PGSSLCRLDIR",
];

#[derive(Debug, Default)]
pub struct Parameters(BTreeMap<&'static str, String>);

impl Parameters {
    pub fn gather(dbname: Option<&str>) -> Result<Self> {
        let mut parameters = dbname.map_or_else(|| Ok(Self::default()), Self::parse)?;
        if let Some(service) = parameters
            .0
            .get("service")
            .cloned()
            .or_else(|| variable("PGSERVICE"))
        {
            for (name, value) in read_service(&service)?.0 {
                parameters.0.entry(name).or_insert(value);
            }
        }
        for (name, value) in KNOWN
            .iter()
            .filter_map(|(name, source)| Some((*name, variable(source)?)))
        {
            parameters.0.entry(name).or_insert(value);
        }
        if let Some(name) = REFUSED_VARIABLES
            .iter()
            .find(|name| variable(name).is_some())
        {
            bail!("{name} is set, and monom-trainer does not support it");
        }
        Ok(parameters)
    }

    /// An empty value means the default.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0
            .get(name)
            .map(String::as_str)
            .filter(|value| !value.is_empty())
    }

    /// The file that a parameter names, or else `default` in the home directory.
    pub fn path(&self, name: &str, default: &str) -> PathBuf {
        self.get(name)
            .map_or_else(|| in_home(default), PathBuf::from)
    }

    fn parse(text: &str) -> Result<Self> {
        let mut parameters = Self::default();
        match text
            .strip_prefix("postgresql://")
            .or_else(|| text.strip_prefix("postgres://"))
        {
            Some(url) => parameters.read_url(url)?,
            None if text.contains('=') => parameters.read_conninfo(text)?,
            None => parameters.set("dbname", text.to_owned())?,
        }
        Ok(parameters)
    }

    fn set(&mut self, name: &str, value: String) -> Result<()> {
        let known = KNOWN.iter().find(|(known, _)| *known == name);
        self.0.insert(
            known
                .with_context(|| format!("unsupported connection option \"{name}\""))?
                .0,
            value,
        );
        Ok(())
    }

    // Messages here quote no values, since one may be a password.
    fn read_conninfo(&mut self, text: &str) -> Result<()> {
        let mut rest = text.trim_start();
        while !rest.is_empty() {
            let pair = rest
                .split_once('=')
                .filter(|(name, _)| !name.trim_end().contains(char::is_whitespace));
            let (name, after) =
                pair.context("missing \"=\" after a word of the connection string")?;
            let is_quoted = after.trim_start().starts_with('\'');
            let mut characters = after.trim_start()[usize::from(is_quoted)..].chars();
            let mut value = String::new();
            loop {
                match characters.next() {
                    Some('\\') => value.extend(characters.next()),
                    Some('\'') if is_quoted => break,
                    Some(plain) if is_quoted || !plain.is_whitespace() => value.push(plain),
                    None if is_quoted => {
                        bail!("unterminated quoted value in the connection string")
                    }
                    _ => break,
                }
            }
            self.set(name.trim_end(), value)?;
            rest = characters.as_str().trim_start();
        }
        Ok(())
    }

    fn read_url(&mut self, url: &str) -> Result<()> {
        let (credentials, rest) = url
            .split_once('@')
            .filter(|(before, _)| !before.contains('/'))
            .unwrap_or(("", url));
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (addresses, dbname) = rest.split_once('/').unwrap_or((rest, ""));
        let (hosts, ports): (Vec<&str>, Vec<&str>) =
            addresses.split(',').map(split_address).unzip();
        let (hosts, ports) = (hosts.join(","), ports.join(","));
        let parts = [
            ("user", user),
            ("password", password),
            ("dbname", dbname),
            ("host", &hosts),
            ("port", &ports),
        ];
        for (name, value) in parts.into_iter().filter(|(_, value)| !value.is_empty()) {
            self.set(name, decode(value)?)?;
        }
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            match pair
                .split_once('=')
                .context("missing \"=\" in a parameter of the URL")?
            {
                ("ssl", "true") => self.set("sslmode", "require".to_owned())?,
                (name, value) => self.set(&decode(name)?, decode(value)?)?,
            }
        }
        Ok(())
    }
}

fn split_address(address: &str) -> (&str, &str) {
    match address
        .strip_prefix('[')
        .and_then(|rest| rest.split_once(']'))
    {
        Some((host, port)) => (host, port.trim_start_matches(':')),
        None => address.split_once(':').unwrap_or((address, "")),
    }
}

fn decode(text: &str) -> Result<String> {
    Ok(percent_decode_str(text)
        .decode_utf8()
        .context("the URL is not UTF-8")?
        .into_owned())
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

fn in_home(file: &str) -> PathBuf {
    env::home_dir()
        .unwrap_or_else(|| "/nonexistent".into())
        .join(file)
}

fn read_service(service: &str) -> Result<Parameters> {
    let own = variable("PGSERVICEFILE").map_or_else(|| in_home(".pg_service.conf"), PathBuf::from);
    let shared = variable("PGSYSCONFDIR").unwrap_or_else(|| "/etc/postgresql-common".to_owned());
    for path in [own, Path::new(&shared).join("pg_service.conf")] {
        let text = fs::read_to_string(&path).unwrap_or_default();
        let mut lines = (1..).zip(text.lines().map(str::trim));
        if !lines.any(|(_, line)| line == format!("[{service}]")) {
            continue;
        }
        let mut parameters = Parameters::default();
        for (number, line) in lines.take_while(|(_, line)| !line.starts_with('[')) {
            let place = || format!("{}, line {number}", path.display());
            if !line.is_empty() && !line.starts_with('#') {
                ensure!(line.contains('='), "{}: expected name=value", place());
                let (name, value) = line.split_once('=').unwrap_or_default();
                parameters
                    .set(name.trim(), value.trim().to_owned())
                    .with_context(place)?;
            }
        }
        return Ok(parameters);
    }
    bail!("definition of service \"{service}\" not found")
}

#[cfg(test)]
mod tests {
    use super::Parameters;

    fn parsed(text: &str) -> String {
        match Parameters::parse(text) {
            Ok(parameters) => parameters
                .0
                .iter()
                .map(|(name, value)| format!("{name}={value};"))
                .collect(),
            Err(error) => error.to_string(),
        }
    }

    #[test]
    fn names_urls_and_conninfo_are_read() {
        assert_eq!(parsed("my shop"), "dbname=my shop;");
        assert_eq!(
            parsed(r"host = a password='x \'y' port=1"),
            "host=a;password=x 'y;port=1;"
        );
        assert_eq!(
            parsed("postgresql://u:p%40w@[::1]:5,b/d%20b?sslmode=verify-full"),
            "dbname=d b;host=::1,b;password=p@w;port=5,;sslmode=verify-full;user=u;"
        );
        assert_eq!(parsed("postgres:///d?host=%2Ftmp"), "dbname=d;host=/tmp;");
    }

    #[test]
    fn mistakes_are_named_without_their_values() {
        assert_eq!(parsed("hots=a"), "unsupported connection option \"hots\"");
        assert_eq!(
            parsed("password=top secret port=1"),
            "missing \"=\" after a word of the connection string"
        );
        assert_eq!(
            parsed("password='secret"),
            "unterminated quoted value in the connection string"
        );
    }
}
