//! Reads server-sent events.

use std::io::{BufRead, BufReader, Read};

use serde_json::Value;

/// An open event stream.
pub struct Events(BufReader<Box<dyn Read + Send>>);

impl Events {
    pub(crate) fn new(stream: impl Read + Send + 'static) -> Self {
        Self(BufReader::new(Box::new(stream)))
    }

    /// The text of the next event, or none if the stream has ended.
    #[track_caller]
    pub fn text(&mut self) -> Option<String> {
        // Every stream begins with the one, and every local write makes the other.
        let is_routine =
            |text: &str| ["agent-starting", "netconf-c"].iter().any(|name| text.contains(name));
        std::iter::from_fn(|| self.read()).find(|text| !is_routine(text))
    }

    #[track_caller]
    fn read(&mut self) -> Option<String> {
        let mut data = Vec::new();
        for line in (&mut self.0).lines().map(Result::unwrap) {
            match line.strip_prefix("data: ") {
                Some(piece) => data.push(piece.to_owned()),
                None if line.is_empty() && !data.is_empty() => return Some(data.join("\n")),
                None => {}
            }
        }
        None
    }

    /// The name and the members of the next JSON event.
    #[track_caller]
    pub fn any(&mut self) -> (String, Value) {
        let mut event: Value =
            serde_json::from_str(&self.text().expect("the stream is open")).unwrap();
        let Value::Object(mut members) = event["ietf-restconf:notification"].take() else {
            panic!("not a notification: {event}")
        };
        assert!(members.remove("eventTime").is_some());
        members.into_iter().next().unwrap()
    }

    /// The members of the very next event, which must have this name.
    #[track_caller]
    pub fn expect(&mut self, name: &str) -> Value {
        let (actual, members) = self.any();
        assert_eq!(actual, name, "{members}");
        members
    }

    /// The members of the next event of this name.
    #[track_caller]
    pub fn until(&mut self, name: &str) -> Value {
        std::iter::repeat_with(|| self.any()).find(|(actual, _)| actual == name).unwrap().1
    }
}
