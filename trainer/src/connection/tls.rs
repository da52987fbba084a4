//! libpq's `sslmode` and certificate files, on OpenSSL.

use std::fs;

use anyhow::{Context, Result, bail, ensure};
use openssl::pkey::PKey;
use openssl::ssl::{
    SslConnector, SslConnectorBuilder, SslFiletype, SslMethod, SslVerifyMode, SslVersion,
};
use openssl::x509::store::{X509Lookup, X509StoreBuilder};
use openssl::x509::verify::X509VerifyFlags;
use postgres::config::SslMode;
use postgres_openssl::MakeTlsConnector;

use super::parameters::Parameters;

pub struct Tls {
    /// The ways to connect, in the order to try them.
    pub modes: &'static [SslMode],
    pub connector: MakeTlsConnector,
}

impl Tls {
    /// As in libpq, a Unix socket never has TLS.
    pub fn new(parameters: &Parameters, is_socket: bool) -> Result<Self> {
        let trusts_system = parameters.get("sslrootcert") == Some("system");
        let mode = parameters.get("sslmode").unwrap_or(if trusts_system {
            "verify-full"
        } else {
            "prefer"
        });
        let modes: &[SslMode] = match mode {
            "disable" => &[SslMode::Disable],
            "allow" => &[SslMode::Disable, SslMode::Require],
            "prefer" => &[SslMode::Prefer, SslMode::Disable],
            "require" | "verify-ca" | "verify-full" => &[SslMode::Require],
            _ => bail!("invalid sslmode value: \"{mode}\""),
        };
        let checks_name = mode == "verify-full";
        ensure!(
            checks_name || !trusts_system,
            "sslrootcert=system needs sslmode=verify-full"
        );
        let mut builder = SslConnector::builder(SslMethod::tls_client())?;
        if is_socket || mode == "disable" {
            return Ok(Self {
                modes: &[SslMode::Disable],
                connector: MakeTlsConnector::new(builder.build()),
            });
        }
        builder.set_min_proto_version(Some(SslVersion::TLS1_2))?;
        postgres_openssl::set_postgresql_alpn(&mut builder)?;
        if !trusts_system {
            trust_root_file(&mut builder, parameters, mode.starts_with("verify"))?;
        }
        offer_certificate(&mut builder, parameters)?;
        let mut connector = MakeTlsConnector::new(builder.build());
        connector.set_callback(move |connection, _| {
            connection.set_verify_hostname(checks_name);
            Ok(())
        });
        Ok(Self { modes, connector })
    }
}

/// Trusts the root file alone. If there is one, every mode checks the server against it.
fn trust_root_file(
    builder: &mut SslConnectorBuilder,
    parameters: &Parameters,
    needed: bool,
) -> Result<()> {
    let root = parameters.path("sslrootcert", ".postgresql/root.crt");
    if !root.exists() {
        ensure!(
            !needed,
            "root certificate file \"{}\" does not exist\nHINT:  Name one with sslrootcert, or use sslrootcert=system.",
            root.display()
        );
        builder.set_verify(SslVerifyMode::NONE);
        return Ok(());
    }
    let mut store = X509StoreBuilder::new()?;
    let revoked = parameters.path("sslcrl", ".postgresql/root.crl");
    if revoked.exists() {
        let loaded = store
            .add_lookup(X509Lookup::file())?
            .load_crl_file(&revoked, SslFiletype::PEM);
        loaded.with_context(|| format!("cannot read revocation list \"{}\"", revoked.display()))?;
        store.set_flags(X509VerifyFlags::CRL_CHECK | X509VerifyFlags::CRL_CHECK_ALL)?;
    }
    builder.set_cert_store(store.build());
    builder
        .set_ca_file(&root)
        .with_context(|| format!("cannot read root certificate \"{}\"", root.display()))
}

fn offer_certificate(builder: &mut SslConnectorBuilder, parameters: &Parameters) -> Result<()> {
    let certificate = parameters.path("sslcert", ".postgresql/postgresql.crt");
    if !certificate.exists() {
        return Ok(());
    }
    let loaded = builder.set_certificate_chain_file(&certificate);
    loaded.with_context(|| format!("cannot read certificate \"{}\"", certificate.display()))?;
    let path = parameters.path("sslkey", ".postgresql/postgresql.key");
    let unreadable = || format!("cannot read private key \"{}\"", path.display());
    let bytes = fs::read(&path).with_context(unreadable)?;
    let passphrase = parameters.get("sslpassword").unwrap_or_default().as_bytes();
    let key = PKey::private_key_from_pem_passphrase(&bytes, passphrase);
    let key = key
        .or_else(|_| PKey::private_key_from_der(&bytes))
        .with_context(unreadable)?;
    builder.set_private_key(&key).with_context(unreadable)
}
