//! From state to records.

use overpane_agent::{Agent, Caller, Datastore, Reading};
use overpane_data::filter::Filter;
use overpane_data::{Error, Model, Node, Path, Step, Value};
use overpane_schema::{NodeId, TypeKind};
use serde::Deserialize;

/// `observationTimeMilliseconds`.
const TIME: [u16; 2] = [323, 8];
const VARIABLE: u16 = u16::MAX;
const ENTERPRISE_BIT: u16 = 1 << 15;

#[derive(Deserialize, Clone)]
pub(crate) struct Template {
    pub(crate) id: u16,
    path: String,
    field: Vec<Field>,
}

#[derive(Deserialize, Clone)]
struct Field {
    leaf: String,
    element: u16,
    enterprise: Option<u32>,
    length: u16,
}

/// The nodes on the way from one node down to another.
fn way(model: &Model, from: NodeId, to: NodeId) -> Vec<NodeId> {
    let mut way: Vec<_> = std::iter::successors(Some(to), |&id| Some(model[id].data_parent))
        .take_while(|&id| id != from && id != NodeId::ROOT)
        .collect();
    way.reverse();
    way
}

fn instances<'t>(node: &'t Node, way: &[NodeId], found: &mut Vec<&'t Node>) {
    match (node.entries(), way) {
        (Some(entries), _) => entries.iter().for_each(|(_, entry)| instances(entry, way, found)),
        (None, [next, rest @ ..]) => {
            node.child(*next).into_iter().for_each(|child| instances(child, rest, found))
        }
        (None, []) => found.push(node),
    }
}

impl Template {
    /// Its template record (RFC 7011, 3.4.1).
    pub(crate) fn definition(&self) -> Vec<u8> {
        let mut bytes =
            [self.id, self.field.len() as u16 + 1, TIME[0], TIME[1]].map(u16::to_be_bytes).concat();
        for field in &self.field {
            bytes.extend(
                [field.element | field.enterprise.map_or(0, |_| ENTERPRISE_BIT), field.length]
                    .map(u16::to_be_bytes)
                    .concat(),
            );
            bytes.extend(field.enterprise.into_iter().flat_map(u32::to_be_bytes));
        }
        bytes
    }

    /// A data record for each instance, or none for one that cannot give all the fields.
    pub(crate) fn records(&self, agent: &Agent) -> Result<Vec<Option<Vec<u8>>>, Error> {
        let (snapshot, base) = (agent.snapshot(), self.path.trim_end_matches('/'));
        let model = snapshot.model();
        let refuse = |why: String| Error::invalid(format!("template {}: {why}", self.id));
        let find = |path: &str| {
            model.find(path).ok_or_else(|| refuse(format!("there is no node {path:?}")))
        };
        let top = if base.is_empty() { NodeId::ROOT } else { find(base)? };
        let leaves =
            self.field.iter().map(|field| match find(&format!("{base}/{}", field.leaf))? {
                id if model[id].value_type.is_some() && (!model[id].config || model[id].is_key) => {
                    Ok(way(model, top, id))
                }
                _ => Err(refuse(format!("{:?} is neither a leaf of state nor a key", field.leaf))),
            });
        let (leaves, down) =
            (leaves.collect::<Result<Vec<_>, _>>()?, way(model, NodeId::ROOT, top));
        let scope = |way: &[NodeId]| {
            let end = way
                .iter()
                .position(|&id| model[id].list.is_some())
                .map_or(way.len(), |list| list + 1);
            way[..end].iter().copied().map(Step::from).collect::<Path>()
        };
        let mut tree = Node::root();
        for scope in overpane_data::filter::outermost(
            leaves.iter().map(|leaf| scope(&[&down[..], leaf].concat())).collect(),
        ) {
            let part = agent.read(
                &snapshot,
                Caller::agent().client,
                &Reading::new(Datastore::Operational, Filter::At(scope)),
            )?;
            overpane_data::Edit::new(Path::ROOT, overpane_data::Action::Merge(part))
                .apply(model, &mut tree)?;
        }
        let (time, mut found) = (agent.now().as_millisecond().to_be_bytes(), Vec::new());
        instances(&tree, &down, &mut found);
        let record = |node: &Node| {
            self.field.iter().zip(&leaves).try_fold(time.to_vec(), |mut bytes, (field, way)| {
                let value = way.iter().try_fold(node, |node, &id| node.child(id))?.value()?;
                let kind = model[*way.last()?].value_type.map(|id| &model[model.real(id)].kind);
                let is_signed = matches!(kind, Some(TypeKind::Int(int, _)) if int.signed);
                field.push(value, is_signed, &mut bytes).map(|()| bytes)
            })
        };
        Ok(found.into_iter().map(record).collect())
    }
}

impl Field {
    /// RFC 7011, sections 6 and 7.
    fn push(&self, value: &Value, is_signed: bool, to: &mut Vec<u8>) -> Option<()> {
        match (value, self.length) {
            (_, VARIABLE) => {
                let text = value.text();
                match u8::try_from(text.len()) {
                    Ok(short) if short < 255 => to.push(short),
                    _ => to.extend(
                        [255].into_iter().chain(u16::try_from(text.len()).ok()?.to_be_bytes()),
                    ),
                }
                to.extend(text.bytes());
            }
            (Value::Decimal(_), 8) => to.extend(value.text().parse::<f64>().ok()?.to_be_bytes()),
            (_, length) => {
                let end = 1 << (8 * length - u16::from(is_signed));
                let number = value
                    .as_integer()
                    .filter(|number| (if is_signed { -end } else { 0 }..end).contains(number))?;
                to.extend(&number.to_be_bytes()[16 - usize::from(length)..]);
            }
        }
        Some(())
    }
}
