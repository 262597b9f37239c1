//! The exit codes.

use std::process::ExitCode;

use hyper::StatusCode;

use crate::remote::{Failure, errors};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    NotFound = 3,
    InUse = 4,
    Denied = 5,
    Unreachable = 6,
    /// The datastores differ, or the agent is not healthy.
    No = 7,
}

impl Exit {
    pub(crate) fn of(error: &anyhow::Error) -> Self {
        let (status, reply) = match error.downcast_ref() {
            Some(Failure::Refused(status, reply)) => (*status, reply),
            Some(Failure::Unreachable(_)) => return Self::Unreachable,
            Some(Failure::Usage(_)) => return Self::Usage,
            None => return Self::Failed,
        };
        let member = |name| errors(reply).first().and_then(|error| error[name].as_str());
        match (status, member("error-tag"), member("error-app-tag")) {
            (StatusCode::NOT_FOUND, ..) | (_, Some("data-missing"), None) => Self::NotFound,
            (_, Some("in-use" | "lock-denied"), _) => Self::InUse,
            (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN, ..) => Self::Denied,
            _ => Self::Failed,
        }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        (exit as u8).into()
    }
}
