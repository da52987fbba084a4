//! monom-trainer reaches a server as psql does, and refuses one that it should not trust.

use std::fs::{self, Permissions};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use monom_pg_test::{Run, Server};

use crate::support::trainer::*;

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

fn set_mode(server: &Server, name: &str, mode: u32) {
    fs::set_permissions(server.directory().join(name), Permissions::from_mode(mode)).unwrap();
}

/// Writes a self-signed certificate `name.crt`, and its key `name.key`.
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
    set_mode(&server, ".pgpass", 0o644);
    assert_fails_with(&mut as_ann(), "has group or world access");
    set_mode(&server, ".pgpass", 0o600);
    assert!(!is_encrypted(&server, &mut as_ann()));

    assert_fails_with(
        as_ann().env("PGSSLMODE", "require"),
        "server does not support SSL",
    );
    assert_fails_with(
        &mut connect(&server, "missing"),
        "database \"missing\" does not exist",
    );
    assert_fails_with(
        &mut connect(&server, "target_session_attrs=standby"),
        "server is not in hot standby mode",
    );
    assert_fails_with(&mut connect(&server, "sslmode=on"), "invalid sslmode value");
}

/// Starts a server with a certificate for `subject`, or returns `None` if this PostgreSQL has no TLS. Over TCP, ann
/// needs TLS and bob his certificate.
fn server_with_tls(subject: &str) -> Option<Server> {
    let server = Server::with_tcp(&[]);
    if server
        .connect("postgres")
        .value::<String>("SHOW ssl_library")
        .is_empty()
    {
        eprintln!("skipped: this PostgreSQL has no TLS");
        return None;
    }
    prepare(&server);
    for (name, subject) in [("server", subject), ("stranger", subject), ("bob", "bob")] {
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
    Some(server)
}

#[test]
fn every_sslmode_checks_what_it_promises() {
    let Some(server) = server_with_tls("db.test") else {
        return;
    };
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
            "does not match host name \"other.test\"",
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
        ("sslrootcert=system sslmode=require", "verify-full"),
        ("sslmode=verify-full", "root.crt\" does not exist"),
        ("user=bob", "requires a valid client certificate"),
    ] {
        assert_fails_with(&mut with(options), cause);
    }
    write(
        &server,
        ".pg_service.conf",
        "[public]\nsslrootcert=system\n",
    );
    assert_fails_with(&mut with("service=public"), "certificate verify failed");
    assert!(is_encrypted(
        &server,
        with("service=public").env("SSL_CERT_FILE", "server.crt")
    ));
}

#[test]
fn the_finer_points_of_tls_are_those_of_psql() {
    let Some(server) = server_with_tls("127.0.0.1") else {
        return;
    };
    server.configure(&[("ssl_max_protocol_version", "TLSv1.2")]);
    server.restart();
    let with = |options: &str| {
        connect(
            &server,
            &format!("host=127.0.0.1 sslmode=require {options}"),
        )
    };

    assert!(is_encrypted(
        &server,
        &mut with("ssl_min_protocol_version=TLSv1.2")
    ));
    assert_fails_with(
        &mut with("ssl_min_protocol_version=TLSv1.3"),
        "protocol version",
    );
    assert_fails_with(
        with("").env("PGSSLMINPROTOCOLVERSION", "TLSv1.3"),
        "protocol version",
    );

    let address_in_the_name = "sslmode=verify-full sslrootcert=server.crt";
    assert!(is_encrypted(&server, &mut with(address_in_the_name)));

    let socket_and_address = format!("host={} hostaddr=127.0.0.1", server.directory().display());
    assert!(is_encrypted(&server, &mut with(&socket_and_address)));

    let as_bob = "user=bob sslcert=bob.crt sslkey=bob.key";
    assert!(is_encrypted(&server, &mut with(as_bob)));
    set_mode(&server, "bob.key", 0o644);
    assert_fails_with(&mut with(as_bob), "has group or world access");
}

#[test]
fn connect_timeout_gives_up_on_a_silent_server_and_later_connections_skip_it() {
    let server = Server::with_tcp(&[]);
    prepare(&server);
    // The kernel accepts each connection, and nobody ever answers.
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let silent_port = silent.local_addr().unwrap().port();
    let only_silent = format!("host=127.0.0.1 port={silent_port} connect_timeout=2");
    assert_fails_with(&mut connect(&server, &only_silent), "timeout expired");

    write(&server, "in.csv", "encrypted###\npg_am###\npg_proc###");
    let ports = format!("{silent_port},{}", server.port());
    connect(
        &server,
        &format!("host=127.0.0.1,127.0.0.1 port={ports} connect_timeout=5"),
    )
    .succeed();
    silent.set_nonblocking(true).unwrap();
    assert_eq!(
        silent.incoming().map_while(Result::ok).count(),
        2,
        "one for each command"
    );
}

#[test]
fn ctrl_c_ends_a_handshake_that_has_no_timeout() {
    let server = Server::start();
    prepare(&server);
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = silent.local_addr().unwrap().port();
    // The signal may find libpq anywhere in its libraries.
    for _ in 0..50 {
        let waiting = start(&mut connect(
            &server,
            &format!("host=127.0.0.1 port={port}"),
        ));
        let _unanswered = silent.accept().unwrap();
        press_ctrl_c(waiting);
    }
}

#[test]
fn further_connections_follow_a_list_of_sockets_and_addresses() {
    let server = Server::with_tcp(&[]);
    prepare(&server);
    write(&server, "in.csv", "pg_am###\npg_proc###");
    let socket = server.directory().display();
    for list in [
        format!("host={socket},db.test hostaddr=,127.0.0.1"),
        format!("host=db.test,{socket} hostaddr=127.0.0.1,"),
    ] {
        connect(&server, &list).args(["--jobs", "2"]).succeed();
    }
}

#[test]
fn with_no_host_the_socket_of_a_self_built_server_is_found() {
    let server = Server::with_tcp(&[]);
    prepare(&server);
    let directories = format!("{},/tmp", server.directory().display());
    server.configure(&[("unix_socket_directories", &directories)]);
    server.restart();
    connect(&server, DATABASE).env_remove("PGHOST").succeed();
}

#[test]
fn psqls_connection_flags_work_and_a_bare_h_is_help() {
    let server = Server::start();
    let mut connection = server.create_plain_database(DATABASE);
    connection.run(SHOP);
    connection.run("CREATE ROLE stranger LOGIN");
    let (host, port) = (
        server.directory().display(),
        connection.value::<String>("SHOW port"),
    );
    let run = |arguments: &str| {
        let mut command = trainer(&server, arguments);
        command.env("PGHOST", "/nowhere").env("PGPORT", "1");
        command
    };
    let generate = "generate orders --queries 2 -o -";
    for arguments in [
        format!("{generate} -h {host} -p {port}"),
        format!("-h{host} --port={port} {generate}"),
        format!("{generate} -h /nowhere -p {port} -d host={host}"),
    ] {
        assert_eq!(
            run(&arguments).succeed().stdout.lines().count(),
            2,
            "{arguments}"
        );
    }
    assert_fails_with(
        &mut run(&format!("{generate} -h {host} -p {port} -U stranger")),
        "permission denied",
    );
    for arguments in ["-h", "tune -h", "score orders -h --json", "label --help"] {
        assert!(
            run(arguments).succeed().stdout.contains("Usage: "),
            "{arguments}"
        );
    }
    assert_eq!(files(&server), [""; 0]);
}
