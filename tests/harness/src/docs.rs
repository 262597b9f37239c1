//! Runs the examples in a page of Markdown.
//!
//! A block marked `sh` is run, and each line of a `text` block must be in the output of the one
//! before it.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::Run;

const END_OF_BLOCK: &str = "--- end of block ---";

/// The top of the source tree.
pub fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap().into()
}

/// The fenced blocks of a page, each with the words after its fence.
pub struct Page(Vec<(String, String)>);

impl Page {
    /// Reads a file, by its path from the top of the source tree.
    pub fn read(file: &str) -> Self {
        let text = std::fs::read_to_string(root().join(file)).unwrap();
        let fenced =
            text.split("\n```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap());
        Self(fenced.map(|(kind, body)| (kind.to_owned(), body.to_owned())).collect())
    }

    /// Its blocks of one kind.
    pub fn blocks(&self, kind: &str) -> Vec<&str> {
        self.0.iter().filter(|(actual, _)| actual == kind).map(|(_, body)| body.as_str()).collect()
    }

    /// This page, with another's set-up before it.
    pub fn after_first_block_of(mut self, other: &Page) -> Self {
        self.0.insert(0, other.0[0].clone());
        self
    }

    /// Runs its `sh` blocks, and those marked `sh VARIANT`, in one shell.
    #[track_caller]
    pub fn run(&self, mut shell: Command, variant: &str) {
        let mut script =
            "set -e\nexec 2>&1\ntrap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT\n".to_owned();
        let mut expected: Vec<Vec<&str>> = Vec::new();
        for (kind, body) in &self.0 {
            if kind == "sh" || *kind == format!("sh {variant}") {
                script += &format!("{body}\necho '{END_OF_BLOCK}'\n");
                expected.push(Vec::new());
            } else if kind == "text" {
                expected.last_mut().unwrap().extend(body.lines());
            }
        }
        let printed = Run::of(shell.args(["-c", &script])).ok();
        assert_eq!(printed.matches(END_OF_BLOCK).count(), expected.len(), "{printed}");
        for (output, lines) in printed.split(END_OF_BLOCK).zip(expected) {
            lines
                .iter()
                .for_each(|line| assert!(output.contains(line), "no {line:?} in:\n{output}"));
            let shows_error = lines.iter().any(|line| line.contains("error"));
            assert!(shows_error || !output.contains("error-tag"), "{output}");
        }
    }
}
