//! XPath 1.0 with YANG's functions (RFC 7950, sections 6.4 and 10).

pub(crate) mod ast;
mod cursor;
mod eval;
mod functions;
mod leafref;
pub(crate) mod lexer;
mod place;
mod reach;
mod scope;
mod steps;
mod view;

use overpane_schema::{Expression, ModuleId};

pub(crate) use cursor::Cursor;
pub(crate) use leafref::Leafref;
pub(crate) use place::Place;
pub(crate) use view::View;

use crate::codec::xml::Reader;
use crate::error::quoted;
use crate::types::requalify;
use crate::{Error, Model, Node, Path, Prefixes, Tag};

const MAX_LENGTH: usize = 64 << 10;

/// A parsed expression.
#[derive(Debug, Clone)]
pub struct XPath {
    expr: ast::Expr,
    /// For an expression from a module: its text, and the module of names without a prefix.
    origin: Option<(Expression, ModuleId)>,
}

impl XPath {
    /// Parses an expression whose prefixes are module names.
    pub fn new(model: &Model, text: &str) -> Result<Self, Error> {
        if text.len() > MAX_LENGTH {
            return Err(Error::new(
                Tag::TooBig,
                format!("an XPath expression may have up to {MAX_LENGTH} bytes"),
            ));
        }
        Self::parse(model, text, None)
    }

    /// Parses an expression from an XML element.
    pub fn in_xml(model: &Model, text: &str, reader: &Reader) -> Result<Self, Error> {
        Self::new(model, &Self::requalified(model, text, reader)?)
    }

    /// An expression from an XML element, with module names for prefixes. A prefix that is not
    /// declared may be a module name already.
    pub fn requalified(model: &Model, text: &str, reader: &Reader) -> Result<String, Error> {
        let resolve = |prefix: &str| match reader.prefix(prefix) {
            Some(namespace) => model.module_in(&namespace),
            None => model.module_named(prefix),
        };
        requalify::to_json(model, text, Prefixes::Xml(&resolve))
    }

    pub(crate) fn in_module(
        model: &Model,
        expression: &Expression,
        module: ModuleId,
    ) -> Result<Self, Error> {
        Self::parse(model, &expression.text, Some((expression.clone(), module)))
    }

    fn parse(
        model: &Model,
        text: &str,
        origin: Option<(Expression, ModuleId)>,
    ) -> Result<Self, Error> {
        let expr = ast::parse(text, &|prefix| prefixes(&origin).require(model, prefix))
            .map_err(|error| error.context(format_args!("in the XPath {}", quoted(text))))?;
        Ok(Self { expr, origin })
    }

    /// Whether its value is a node set, and not a string, a number or a boolean.
    pub fn gives_nodes(&self) -> bool {
        use ast::{Expr, Function, Operator};
        matches!(
            self.expr,
            Expr::Path(..)
                | Expr::Binary(Operator::Union, ..)
                | Expr::Call(Function::Current | Function::Deref | Function::Id, _)
        )
    }

    /// The paths of the nodes that it selects from the root, in document order.
    pub fn select(&self, model: &Model, tree: &Node) -> Result<Vec<Path>, Error> {
        let view = View::of_everything(model, tree);
        let nodes = eval::evaluate(&view, self, view.root())?.into_nodes()?;
        // The text inside a leaf has the leaf's path.
        let mut paths: Vec<_> = nodes.iter().map(Cursor::path).collect();
        paths.dedup();
        Ok(paths)
    }

    /// Its value at the root, as by `string()`.
    pub fn string(&self, model: &Model, tree: &Node) -> Result<String, Error> {
        let view = View::of_everything(model, tree);
        eval::evaluate(&view, self, view.root())?.text(&view)
    }

    /// Whether it is true of a tree that holds only a notification, in the node at `parent`.
    pub fn matches(
        &self,
        model: &Model,
        tree: &Node,
        parent: &Path,
        notification: &Node,
    ) -> Result<bool, Error> {
        let mut view = View::of_everything(model, tree);
        let parent = view.root().follow(model, parent).unwrap_or_else(|| view.root().clone());
        view.message = Some(parent.enter(model, notification.id(), Some(notification)));
        self.holds(&view, view.root())
    }

    pub(crate) fn holds<'t>(&self, view: &View<'t>, context: &Cursor<'t>) -> Result<bool, Error> {
        Ok(eval::evaluate(view, self, context)?.truth())
    }
}

fn prefixes(origin: &Option<(Expression, ModuleId)>) -> Prefixes<'_> {
    match origin {
        Some((expression, module)) => Prefixes::Yang(expression, *module),
        None => Prefixes::Json,
    }
}
