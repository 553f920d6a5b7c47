use std::error;

use irs_vmm::error::{Diagnose, Failure};

pub type Result<T> = std::result::Result<T, Failure>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot {action}")]
    Cannot { action: String, source: Box<dyn error::Error + Send + Sync> },
    #[error("a run gave {got:?} where {expected} was expected")]
    WrongResult { expected: String, got: String },
}

impl Diagnose for Error {}

pub trait Context<T> {
    /// Says what could not be done.
    fn context(self, action: impl Into<String>) -> Result<T>;
}

impl<T, E: error::Error + Send + Sync + 'static> Context<T> for std::result::Result<T, E> {
    fn context(self, action: impl Into<String>) -> Result<T> {
        self.map_err(|source| Error::Cannot { action: action.into(), source: source.into() }.into())
    }
}

pub fn wrong_result(expected: impl Into<String>, got: impl Into<String>) -> Failure {
    Error::WrongResult { expected: expected.into(), got: got.into() }.into()
}
