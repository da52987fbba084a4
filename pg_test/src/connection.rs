//! A client that keeps its notices and panics on errors that a test did not expect.

use std::ops::{Deref, DerefMut};
use std::sync::mpsc::{Receiver, channel};

use postgres::types::FromSqlOwned;
use postgres::{Client, Config, NoTls};

use crate::Message;

/// Dereferences to [`postgres::Client`] for parameters, COPY and cancelling.
pub struct Connection {
    client: Client,
    notices: Receiver<Message>,
}

impl Connection {
    pub(crate) fn open(mut config: Config) -> Result<Self, postgres::Error> {
        let (sender, notices) = channel();
        config.notice_callback(move |notice| drop(sender.send(Message::from(&notice))));
        Ok(Self {
            client: config.connect(NoTls)?,
            notices,
        })
    }

    /// Runs one or more statements.
    #[track_caller]
    pub fn run(&mut self, sql: &str) {
        succeeded(sql, self.client.batch_execute(sql));
    }

    /// The first column of a query's only row.
    #[track_caller]
    pub fn value<T: FromSqlOwned>(&mut self, sql: &str) -> T {
        let row = self.client.query_one(sql, &[]);
        succeeded(sql, row.and_then(|row| row.try_get(0)))
    }

    /// The first column of every row.
    #[track_caller]
    pub fn column<T: FromSqlOwned>(&mut self, sql: &str) -> Vec<T> {
        let rows = self.client.query(sql, &[]);
        succeeded(
            sql,
            rows.and_then(|rows| rows.iter().map(|row| row.try_get(0)).collect()),
        )
    }

    /// The error that `sql` must raise.
    #[track_caller]
    pub fn error(&mut self, sql: &str) -> Message {
        let result = self.client.batch_execute(sql);
        assert!(result.is_err(), "expected an error from {sql}");
        Message::of(result)
    }

    /// The notices and warnings since the last call.
    pub fn take_notices(&mut self) -> Vec<Message> {
        self.notices.try_iter().collect()
    }

    #[track_caller]
    pub fn backend_pid(&mut self) -> i32 {
        self.value("SELECT pg_backend_pid()")
    }
}

/// The value, or a panic that says `what` failed and why.
#[track_caller]
pub(crate) fn succeeded<T>(what: &str, result: Result<T, postgres::Error>) -> T {
    match result {
        Ok(value) => value,
        Err(error) => match error.as_db_error() {
            Some(reported) => panic!("{what}\n{reported}"),
            None => panic!("{what}\n{error:?}"),
        },
    }
}

impl Deref for Connection {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl DerefMut for Connection {
    fn deref_mut(&mut self) -> &mut Client {
        &mut self.client
    }
}
