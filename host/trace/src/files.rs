//! Files of JSON lines, numbered in order.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

fn number(file: &Path) -> Option<u64> {
    file.file_name()?.to_str()?.strip_prefix("trace-")?.strip_suffix(".jsonl")?.parse().ok()
}

/// The trace files in a folder.
pub fn oldest_first(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files =
        fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    files.retain(|file| number(file).is_some());
    files.sort_by_key(|file| number(file));
    Ok(files)
}

pub(crate) struct Files {
    folder: PathBuf,
    number: u64,
    /// The file and its size.
    open: Option<(BufWriter<File>, u64)>,
    is_failing: bool,
}

impl Files {
    pub(crate) fn open(folder: &Path) -> io::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let number = oldest_first(folder)?.last().and_then(|file| number(file)).unwrap_or(1);
        Ok(Self { folder: folder.into(), number, open: None, is_failing: false })
    }

    /// Says whether they were all written.
    pub(crate) fn append(&mut self, lines: &[String], size: u64, count: usize) -> bool {
        let result = lines.iter().try_for_each(|line| self.push(line, size, count));
        let result =
            result.and_then(|()| self.open.as_mut().map_or(Ok(()), |(file, _)| file.flush()));
        if let Err(error) = &result {
            self.open = None;
            if !self.is_failing {
                tracing::error!(
                    "the trace log cannot be written to {}: {error}",
                    self.folder.display()
                );
            }
        }
        self.is_failing = result.is_err();
        result.is_ok()
    }

    fn push(&mut self, line: &str, limit: u64, count: usize) -> io::Result<()> {
        let length = line.len() as u64 + 1;
        let (mut file, mut size) = self.open.take().map_or_else(|| self.reopen(), Ok)?;
        if size > 0 && size + length > limit {
            file.flush()?;
            self.number += 1;
            (file, size) = self.reopen()?;
            oldest_first(&self.folder)?.iter().rev().skip(count).try_for_each(fs::remove_file)?;
        }
        writeln!(file, "{line}")?;
        self.open = Some((file, size + length));
        Ok(())
    }

    fn reopen(&self) -> io::Result<(BufWriter<File>, u64)> {
        let path = self.folder.join(format!("trace-{:06}.jsonl", self.number));
        let mut file =
            OpenOptions::new().read(true).append(true).create(true).mode(0o600).open(path)?;
        let (size, mut last) = (file.metadata()?.len(), [b'\n']);
        // A crash may have cut the last line, which must not swallow the next.
        file.read_at(&mut last, size.saturating_sub(1))?;
        if last != *b"\n" {
            file.write_all(b"\n")?;
        }
        Ok((BufWriter::with_capacity(64 << 10, file), size))
    }
}
