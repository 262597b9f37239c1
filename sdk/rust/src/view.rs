use std::any::Any;
use std::cell::RefCell;

use crate::imports::host::Side;
use crate::model::{At, Config, Entry, Path, Step, from_json};
use crate::{Error, Result, sys};

/// How many entries are fetched at a time.
const PAGE: u32 = 1000;

/// The configuration as it will be after the transaction, or as it is outside one.
pub struct View {
    side: Side,
    /// The last node that was read. Each change of a batch tends to ask for the same one.
    last: RefCell<Option<Box<dyn Any>>>,
}

impl View {
    pub(crate) fn after() -> Self {
        Self { side: Side::After, last: RefCell::default() }
    }

    /// The configuration as it was before the transaction.
    pub fn before(&self) -> Self {
        Self { side: Side::Before, ..Self::after() }
    }

    /// One node. As in a change, the lists inside it are empty; see [`entries`](Self::entries).
    pub fn get<N: Config>(&self, node: &N) -> Result<Option<N::Value>> {
        let mut last = self.last.borrow_mut();
        let known = last.as_ref().and_then(|last| last.downcast_ref::<(N, Option<N::Value>)>());
        if let Some((_, value)) = known.filter(|(known, _)| known == node) {
            return Ok(value.clone());
        }
        let value: Option<N::Value> =
            self.get_json(&node.path())?.as_deref().map(from_json).transpose()?;
        *last = Some(Box::new((node.clone(), value.clone())));
        Ok(value)
    }

    /// A node of any module that the plugin may read, as RFC 7951 JSON.
    pub fn get_json(&self, path: &[Step]) -> Result<Option<String>> {
        sys::host::get(self.side, path).map_err(Error)
    }

    /// The entries of a list, by key, each with its place.
    pub fn entries<'p, N: Entry>(
        &self,
        parent: &'p N::Parent,
    ) -> impl Iterator<Item = Result<(N, N::Value)>> + use<'p, N> {
        let mut list: Path = parent.path();
        list.extend(N::NAMES.last().map(|&name| Step { name: name.to_owned(), keys: Vec::new() }));
        let (side, mut after, mut page, mut more) =
            (self.side, None::<Vec<_>>, Vec::new().into_iter(), true);
        std::iter::from_fn(move || {
            if page.len() == 0 && std::mem::take(&mut more) {
                page = match sys::host::entries(side, &list, after.as_deref(), PAGE) {
                    Ok(entries) => entries.into_iter(),
                    Err(error) => return Some(Err(Error(error))),
                };
                more = page.len() == PAGE as usize;
            }
            Some(from_json(&page.next()?).map(|entry| {
                let place = N::of(parent, &entry);
                if page.len() == 0 {
                    after = place.path().pop().map(|step| step.keys);
                }
                (place, entry)
            }))
        })
    }
}
