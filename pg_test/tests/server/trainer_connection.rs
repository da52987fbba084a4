//! monom-trainer reaches a server as psql does, and refuses one that it should not trust.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use monom_pg_test::{Run, Server};

use crate::trainer_shell::*;

fn prepare(server: &Server) {
    server.create_plain_database(DATABASE).run(
        "CREATE ROLE ann LOGIN PASSWORD 'p:w d'; CREATE ROLE bob LOGIN;
         CREATE VIEW encrypted AS SELECT FROM pg_stat_ssl WHERE pid = pg_backend_pid() AND ssl;
         GRANT SELECT ON encrypted TO PUBLIC",
    );
    write(server, "in.csv", "encrypted###");
}

fn connect(server: &Server, dbname: &str) -> Command {
    let mut command = trainer(server, "label in.csv --output out.csv --dbname");
    command.arg(dbname);
    command
}

#[track_caller]
fn is_encrypted(server: &Server, command: &mut Command) -> bool {
    command.succeed();
    read(server, "out.csv").ends_with("#1\n")
}

/// Writes `name.crt` and `name.key`, self-signed.
fn make_certificate(server: &Server, name: &str, subject: &str) {
    let mut openssl = server.command("openssl", DATABASE);
    openssl.args(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2".split(' '),
    );
    openssl.args([
        "-subj",
        &format!("/CN={subject}"),
        "-keyout",
        &format!("{name}.key"),
    ]);
    openssl.args(["-out", &format!("{name}.crt")]).succeed();
}

#[test]
fn names_urls_services_and_password_files_work() {
    let server = Server::with_tcp(&[]);
    prepare(&server);
    server.write_data_file(
        "pg_hba.conf",
        "local all all trust\nhost all all 127.0.0.1/32 scram-sha-256\n",
    );
    server.restart();
    let port = server.port();
    connect(&server, DATABASE)
        .env("PGDATABASE", "other")
        .succeed();
    connect(
        &server,
        &format!("postgresql://ann:p%3Aw%20d@127.0.0.1:{port}/shop"),
    )
    .env("PGPORT", "x")
    .succeed();
    connect(
        &server,
        &format!("host='{0}/none,{0}'", server.directory().display()),
    )
    .succeed();
    write(
        &server,
        ".pg_service.conf",
        "[mine]\nhost=127.0.0.1\nuser=ann\n[other]\nuser=bob\n",
    );
    connect(&server, "service=mine")
        .env("PGPASSWORD", "p:w d")
        .succeed();

    let as_ann = || connect(&server, "host=127.0.0.1 user=ann");
    assert_fails_with(&mut as_ann(), "the server asks for a password");
    assert_fails_with(
        as_ann().env("PGPASSWORD", "wrong"),
        "password authentication failed for user \"ann\"",
    );
    write(
        &server,
        ".pgpass",
        format!("*:*:other:ann:wrong\n127.0.0.1:{port}:shop:ann:p\\:w d\n"),
    );
    let set_mode = |mode| {
        fs::set_permissions(
            server.directory().join(".pgpass"),
            Permissions::from_mode(mode),
        )
    };
    set_mode(0o644).unwrap();
    assert_fails_with(&mut as_ann(), "has group or world access");
    set_mode(0o600).unwrap();
    assert!(!is_encrypted(&server, &mut as_ann()));

    assert_fails_with(
        as_ann().env("PGSSLMODE", "require"),
        "server does not support TLS",
    );
    assert_fails_with(
        &mut connect(&server, "missing"),
        "database \"missing\" does not exist",
    );
    assert_fails_with(
        &mut connect(&server, "target_session_attrs=standby"),
        "target_session_attrs",
    );
    assert_fails_with(&mut connect(&server, "sslmode=on"), "invalid sslmode value");
}

#[test]
fn every_sslmode_checks_what_it_promises() {
    let server = Server::with_tcp(&[]);
    if server
        .connect("postgres")
        .value::<String>("SHOW ssl_library")
        .is_empty()
    {
        return eprintln!("skipped: this PostgreSQL has no TLS");
    }
    prepare(&server);
    for (name, subject) in [
        ("server", "db.test"),
        ("stranger", "db.test"),
        ("bob", "bob"),
    ] {
        make_certificate(&server, name, subject);
    }
    for name in ["server.crt", "server.key", "bob.crt"] {
        server.write_data_file(name, read(&server, name));
    }
    let rules = "local all all trust\nhostssl all bob 127.0.0.1/32 cert\nhostssl all ann 127.0.0.1/32 trust\n\
                 host all postgres 127.0.0.1/32 trust\n";
    server.write_data_file("pg_hba.conf", rules);
    server.configure(&[("ssl", "on"), ("ssl_ca_file", "bob.crt")]);
    server.restart();
    let with = |options: &str| {
        connect(
            &server,
            &format!("hostaddr=127.0.0.1 host=db.test {options}"),
        )
    };

    for (options, encrypted) in [
        ("", true),
        ("sslmode=disable", false),
        ("sslmode=allow", false),
        ("sslmode=allow user=ann", true),
        ("sslmode=require", true),
        (
            "sslmode=verify-ca sslrootcert=server.crt host=other.test",
            true,
        ),
        ("sslmode=verify-full sslrootcert=server.crt", true),
        ("user=bob sslcert=bob.crt sslkey=bob.key", true),
    ] {
        assert_eq!(
            is_encrypted(&server, &mut with(options)),
            encrypted,
            "{options}"
        );
    }
    for (options, cause) in [
        (
            "sslmode=verify-full sslrootcert=server.crt host=other.test",
            "hostname mismatch",
        ),
        (
            "sslmode=verify-ca sslrootcert=stranger.crt",
            "certificate verify failed",
        ),
        (
            "sslmode=require sslrootcert=stranger.crt",
            "certificate verify failed",
        ),
        ("sslrootcert=system", "certificate verify failed"),
        ("sslmode=verify-full", "root.crt\" does not exist"),
        ("user=bob", "requires a valid client certificate"),
    ] {
        assert_fails_with(&mut with(options), cause);
    }
}
