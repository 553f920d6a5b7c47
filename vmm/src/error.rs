//! The one shape in which errors reach the user.

use std::fmt;

/// An error that the user may be shown. Each module has its own small error type and implements this.
pub trait Diagnose: std::error::Error + Send + Sync + 'static {
    /// Lines that go under the message, such as the place in a file.
    fn details(&self) -> Vec<String> {
        Vec::new()
    }

    /// What the user can do about it.
    fn help(&self) -> Option<String> {
        None
    }
}

/// Any error, on its way to being printed.
#[derive(Debug)]
pub struct Failure(Box<dyn Diagnose>);

impl<E: Diagnose> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(Box::new(error))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "error: {}", self.0)?;
        for cause in std::iter::successors(self.0.source(), |cause| cause.source()) {
            write!(out, ": {cause}")?;
        }
        for line in self.0.details() {
            write!(out, "\n  {line}")?;
        }
        self.0.help().map_or(Ok(()), |help| write!(out, "\nhelp: {help}"))
    }
}
