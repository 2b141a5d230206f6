//! Logins that another machine has to decide.

use std::fmt;
use std::pin::Pin;
use std::time::Instant;

use super::{Authenticated, Gate, Refused};

/// A login that has not failed at once.
#[derive(Debug)]
pub(crate) enum Verdict {
    Done(Box<Authenticated>),
    /// Await this, off the way of other requests, and give its answer to [`Gate::conclude`].
    Ask(Inquiry),
}

/// A question to another machine. It ends in bounded time, and only so many are under way at once.
pub(crate) struct Inquiry(Pin<Box<dyn Future<Output = Answer> + Send>>);

type Rest = dyn FnOnce(&Gate, Instant) -> Result<Authenticated, Refused> + Send;

/// What came of an [`Inquiry`].
pub(crate) struct Answer(Box<Rest>);

impl Inquiry {
    /// `rest` ends the login, under the rules that hold by then.
    pub(super) fn new<T: Send + 'static>(
        question: impl Future<Output = T> + Send + 'static,
        rest: impl FnOnce(&Gate, T, Instant) -> Result<Authenticated, Refused> + Send + 'static,
    ) -> Self {
        Self(Box::pin(async {
            let outcome = question.await;
            Answer(Box::new(|gate, now| rest(gate, outcome, now)))
        }))
    }

    pub(crate) async fn answer(self) -> Answer {
        self.0.await
    }
}

impl Gate {
    pub(crate) fn conclude(&self, answer: Answer, now: Instant) -> Result<Authenticated, Refused> {
        answer.0(self, now)
    }
}

impl fmt::Debug for Inquiry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Inquiry(..)")
    }
}

impl fmt::Debug for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Answer(..)")
    }
}
