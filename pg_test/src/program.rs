//! Running a program to its end.

use std::process::Command;

/// What a program left behind.
#[derive(Debug)]
pub struct Finished {
    /// `None` when a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub trait Run {
    /// Runs the program, whatever it exits with.
    fn finish(&mut self) -> Finished;
    /// Asserts that the program exits with 0.
    fn succeed(&mut self) -> Finished;
    /// Asserts that the program exits by itself with another code.
    fn fail(&mut self) -> Finished;
}

impl Run for Command {
    #[track_caller]
    fn finish(&mut self) -> Finished {
        match self.output() {
            Ok(output) => Finished {
                code: output.status.code(),
                stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
                stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
            },
            Err(error) => panic!("cannot start {self:?}: {error}"),
        }
    }

    #[track_caller]
    fn succeed(&mut self) -> Finished {
        let finished = self.finish();
        assert!(finished.code == Some(0), "{}", describe(self, &finished));
        finished
    }

    #[track_caller]
    fn fail(&mut self) -> Finished {
        let finished = self.finish();
        assert!(
            finished.code.is_some_and(|code| code != 0),
            "{}",
            describe(self, &finished)
        );
        finished
    }
}

fn describe(command: &Command, finished: &Finished) -> String {
    let Finished {
        code,
        stdout,
        stderr,
    } = finished;
    format!("{command:?} ended with {code:?}\n{stdout}{stderr}")
}
