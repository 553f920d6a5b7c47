//! What a trace says about its events, for people to read. None of it changes the order.

use alloc::collections::BTreeMap;
use alloc::string::String;

use crate::Event;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Annotations {
    /// Text such as `queue.c:31 write head`.
    pub notes: BTreeMap<Event, String>,
    /// Where the run failed, and how.
    pub failure: Option<(Event, String)>,
}

impl Annotations {
    pub fn is_empty(&self) -> bool {
        self.notes.is_empty() && self.failure.is_none()
    }

    /// The events that have a note or the failure.
    pub fn events(&self) -> impl Iterator<Item = Event> {
        self.notes.keys().copied().chain(self.failure.as_ref().map(|(event, _)| *event))
    }
}
