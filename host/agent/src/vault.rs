//! A database file that is checked before it is touched, and that outlives a failing disk.

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::panic::{AssertUnwindSafe, catch_unwind, set_hook, take_hook};
use std::path::{Path, PathBuf};

use overpane_data::{Error, Tag};
use parking_lot::Mutex;
use redb::{
    BackendError, Database, ReadTransaction, ReadableDatabase, ReadableTable, StorageBackend,
    TableDefinition, WriteTransaction,
};

/// The version of what the agent stores.
const FORMAT: u32 = 1;
const ABOUT: TableDefinition<&str, u32> = TableDefinition::new("about");
const CACHE: usize = 16 << 20;

/// Why a store cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    /// A later release wrote it.
    #[error("{0} has format {1}, and this release reads format {FORMAT}; upgrade the agent")]
    Newer(PathBuf, u32),
    /// It is not as it was written.
    #[error("{0} is damaged, and was left as it is: {1}; restore a backup with `overpane restore`")]
    Damaged(PathBuf, String),
    /// It cannot be read or written.
    #[error("{0}: {1}")]
    Storage(PathBuf, Box<redb::Error>),
    /// What it holds does not fit the schema.
    #[error("the stored configuration does not fit the schema: {0}")]
    Data(Error),
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Data(error) => error,
            StoreError::Storage(_, cause) => {
                Error::new(Tag::OperationFailed, format!("the store failed: {cause}"))
            }
            other => Error::new(Tag::OperationFailed, other.to_string()),
        }
    }
}

/// One database. It is closed after a failure, and opened again at its next use.
pub struct Vault {
    file: PathBuf,
    database: Mutex<Option<Database>>,
    failure: Mutex<Option<String>>,
}

impl Vault {
    /// Checks `file`, or makes it if it does not exist.
    pub fn open(file: &Path) -> Result<Self, StoreError> {
        let vault =
            Self { file: file.into(), database: Mutex::default(), failure: Mutex::default() };
        match file.exists() {
            true => Self::check(file)?,
            false => vault.create().map_err(|error| vault.failed(error))?,
        }
        Ok(vault)
    }

    /// A crash must not leave half a file under its name.
    fn create(&self) -> Result<(), redb::Error> {
        let partial = self.file.with_extension("partial");
        File::options().write(true).create(true).truncate(true).mode(0o600).open(&partial)?;
        let database = Database::create(&partial)?;
        let transaction = database.begin_write()?;
        transaction.open_table(ABOUT)?.insert("format", FORMAT)?;
        transaction.commit()?;
        drop(database);
        std::fs::rename(partial, &self.file)?;
        Ok(File::open(self.file.with_file_name("."))?.sync_all()?)
    }

    /// Verifies every checksum and the format, and writes nothing.
    pub fn check(file: &Path) -> Result<(), StoreError> {
        let shadow = Shadow::of(file)
            .map_err(|error| StoreError::Storage(file.into(), Box::new(error.into())))?;
        let inspect = || {
            let mut database =
                Database::builder().set_cache_size(CACHE).create_with_backend(shadow)?;
            let is_whole = database.check_integrity()?;
            let format = database
                .begin_read()?
                .open_table(ABOUT)?
                .get("format")?
                .map(|format| format.value());
            Ok::<_, redb::Error>(format.filter(|_| is_whole))
        };
        // The library panics on some damaged pages, and its message would only mislead.
        let usual = take_hook();
        set_hook(Box::new(|_| {}));
        let found = catch_unwind(AssertUnwindSafe(inspect));
        set_hook(usual);
        match found {
            Ok(Ok(Some(FORMAT))) => Ok(()),
            Ok(Ok(Some(other))) => Err(StoreError::Newer(file.into(), other)),
            Ok(Err(error)) => Err(StoreError::Damaged(file.into(), error.to_string())),
            _ => Err(StoreError::Damaged(file.into(), "its pages do not fit together".to_owned())),
        }
    }

    fn failed(&self, error: redb::Error) -> StoreError {
        StoreError::Storage(self.file.clone(), Box::new(error))
    }

    fn with<T>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, redb::Error>,
    ) -> Result<T, StoreError> {
        let mut slot = self.database.lock();
        let database = slot
            .take()
            .map_or_else(|| Database::builder().set_cache_size(CACHE).open(&self.file), Ok);
        let result = database
            .map_err(Into::into)
            .and_then(|database| work(&database).inspect(|_| *slot = Some(database)));
        result.map_err(|error| self.failed(error))
    }

    /// Reads.
    pub fn read<T>(
        &self,
        work: impl FnOnce(&ReadTransaction) -> Result<T, redb::Error>,
    ) -> Result<T, StoreError> {
        self.with(|database| work(&database.begin_read()?))
    }

    /// Writes and syncs. After a failure, all of it may be on disk, or none.
    pub fn write<T>(
        &self,
        work: impl FnOnce(&WriteTransaction) -> Result<T, redb::Error>,
    ) -> Result<T, StoreError> {
        let result = self.with(|database| {
            let mut transaction = database.begin_write()?;
            // Otherwise damage to the last commit would pass for a torn one, and silently undo it.
            transaction.set_two_phase_commit(true);
            let result = work(&transaction)?;
            Ok(transaction.commit().map(|()| result)?)
        });
        self.note(&result);
        result
    }

    pub(crate) fn note<T>(&self, written: &Result<T, StoreError>) {
        *self.failure.lock() =
            written.as_ref().err().map(|error| format!("the last write failed: {error}"));
    }

    /// Runs `work` while the file does not change.
    pub fn at_rest<T>(&self, work: impl FnOnce() -> T) -> T {
        let _held = self.database.lock();
        work()
    }

    /// Why the last write failed, if it did.
    pub fn trouble(&self) -> Option<String> {
        self.failure.lock().clone()
    }
}

/// A file whose changes stay in memory.
#[derive(Debug)]
struct Shadow {
    file: File,
    length: Mutex<u64>,
    writes: Mutex<Vec<(u64, Vec<u8>)>>,
}

impl Shadow {
    fn of(file: &Path) -> std::io::Result<Self> {
        let file = File::open(file)?;
        Ok(Self { length: file.metadata()?.len().into(), file, writes: Mutex::default() })
    }
}

impl StorageBackend for Shadow {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(*self.length.lock())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let end = offset.saturating_add(out.len() as u64);
        if end > self.len()? {
            return Err(std::io::Error::new(ErrorKind::UnexpectedEof, "it is cut short").into());
        }
        let stored = self.file.metadata()?.len().clamp(offset, end) - offset;
        let (on_disk, beyond) = out.split_at_mut(stored as usize);
        self.file.read_exact_at(on_disk, offset)?;
        beyond.fill(0);
        for (start, bytes) in &*self.writes.lock() {
            let (from, to) = (offset.max(*start), end.min(start + bytes.len() as u64));
            if from < to {
                out[(from - offset) as usize..(to - offset) as usize]
                    .copy_from_slice(&bytes[(from - start) as usize..(to - start) as usize]);
            }
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        *self.length.lock() = length;
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.writes.lock().push((offset, data.into()));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_format_is_refused_by_name_and_left_as_it_is() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("store");
        let upgrade = |transaction: &WriteTransaction| {
            Ok(transaction.open_table(ABOUT)?.insert("format", FORMAT + 1).map(drop)?)
        };
        Vault::open(&file).unwrap().write(upgrade).unwrap();
        let written = std::fs::read(&file).unwrap();
        let error = Vault::open(&file).err().unwrap().to_string();
        assert!(
            error.contains("store has format 2") && std::fs::read(&file).unwrap() == written,
            "{error}"
        );
    }
}
