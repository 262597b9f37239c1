//! The durable maps of plugins that were granted `store`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use redb::{Database, ReadableDatabase, TableDefinition};

/// From a plugin's name and a key, to the value.
const VALUES: TableDefinition<(&str, &str), &[u8]> = TableDefinition::new("values");

/// Values by key, where none deletes.
pub(crate) type Writes = BTreeMap<String, Option<Vec<u8>>>;

/// The file is made when it is first needed.
pub(crate) struct Storage {
    file: PathBuf,
    database: Mutex<Option<Database>>,
}

impl Storage {
    pub(crate) fn new(file: PathBuf) -> Self {
        Self { file, database: Mutex::new(None) }
    }

    fn database(&self) -> Result<MappedMutexGuard<'_, Database>, redb::Error> {
        let mut slot = self.database.lock();
        let database = slot
            .take()
            .map_or_else(|| Database::builder().set_cache_size(1 << 20).create(&self.file), Ok)?;
        Ok(MutexGuard::map(slot, |slot| slot.insert(database)))
    }

    /// Everything that a plugin has stored.
    pub(crate) fn read(&self, plugin: &str) -> Result<BTreeMap<String, Vec<u8>>, redb::Error> {
        let table = match self.database()?.begin_read()?.open_table(VALUES) {
            Err(redb::TableError::TableDoesNotExist(_)) => return Ok(BTreeMap::new()),
            table => table?,
        };
        let next = format!("{plugin}\0");
        let rows = table.range_owned((plugin, "")..(next.as_str(), ""))?;
        rows.map(|row| {
            Ok(row.map(|(key, value)| (key.value().1.to_owned(), value.value().to_vec()))?)
        })
        .collect()
    }

    /// Makes all the writes or none, and leaves in their place those that undo them.
    pub(crate) fn exchange(&self, plugin: &str, writes: &mut Writes) -> Result<(), redb::Error> {
        if writes.is_empty() {
            return Ok(());
        }
        let transaction = self.database()?.begin_write()?;
        let mut undo = Writes::new();
        let mut table = transaction.open_table(VALUES)?;
        for (key, value) in writes.iter() {
            let old = match value {
                Some(value) => table.insert((plugin, key.as_str()), value.as_slice())?,
                None => table.remove((plugin, key.as_str()))?,
            };
            undo.insert(key.clone(), old.map(|old| old.value().to_vec()));
        }
        drop(table);
        transaction.commit()?;
        *writes = undo;
        Ok(())
    }

    /// Deletes everything that a plugin has stored.
    pub(crate) fn clear(&self, plugin: &str) -> Result<(), redb::Error> {
        if !self.file.exists() {
            return Ok(());
        }
        self.exchange(plugin, &mut self.read(plugin)?.into_keys().map(|key| (key, None)).collect())
    }
}
