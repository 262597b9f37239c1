//! The durable maps of plugins that were granted `store`.

use std::collections::BTreeMap;

use overpane_agent::{StoreError, Vault};
use redb::TableDefinition;

/// From a plugin's name and a key, to the value.
const VALUES: TableDefinition<(&str, &str), &[u8]> = TableDefinition::new("values");

/// Values by key, where none deletes.
pub(crate) type Writes = BTreeMap<String, Option<Vec<u8>>>;

pub(crate) struct Storage(pub(crate) Vault);

impl Storage {
    /// Everything that a plugin has stored.
    pub(crate) fn read(&self, plugin: &str) -> Result<BTreeMap<String, Vec<u8>>, StoreError> {
        self.0.read(|transaction| {
            let table = match transaction.open_table(VALUES) {
                Err(redb::TableError::TableDoesNotExist(_)) => return Ok(BTreeMap::new()),
                table => table?,
            };
            let next = format!("{plugin}\0");
            let rows = table.range_owned((plugin, "")..(next.as_str(), ""))?;
            rows.map(|row| {
                Ok(row.map(|(key, value)| (key.value().1.to_owned(), value.value().to_vec()))?)
            })
            .collect()
        })
    }

    /// Makes all the writes or none, and leaves in their place those that undo them.
    pub(crate) fn exchange(&self, plugin: &str, writes: &mut Writes) -> Result<(), StoreError> {
        if writes.is_empty() {
            return Ok(());
        }
        *writes = self.0.write(|transaction| {
            let (mut table, mut undo) = (transaction.open_table(VALUES)?, Writes::new());
            for (key, value) in writes.iter() {
                let old = match value {
                    Some(value) => table.insert((plugin, key.as_str()), value.as_slice())?,
                    None => table.remove((plugin, key.as_str()))?,
                };
                undo.insert(key.clone(), old.map(|old| old.value().to_vec()));
            }
            Ok(undo)
        })?;
        Ok(())
    }

    /// Deletes everything that a plugin has stored.
    pub(crate) fn clear(&self, plugin: &str) -> Result<(), StoreError> {
        self.exchange(plugin, &mut self.read(plugin)?.into_keys().map(|key| (key, None)).collect())
    }
}
