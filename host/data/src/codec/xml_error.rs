//! An error as the XML that both protocols use.

use overpane_schema::Schema;

use super::xml::{NETCONF, YANG, escape, path_element};
use crate::Error;

impl Error {
    /// Its members apart from `error-info`, in order. `layer` is the `error-type`.
    pub fn members(
        &self,
        layer: &str,
        severity: Option<&str>,
    ) -> impl Iterator<Item = (&'static str, String)> + use<> {
        let line = self.line.map(|line| format!(" (line {line})")).unwrap_or_default();
        let members = [
            ("error-type", Some(layer.to_owned())),
            ("error-tag", Some(self.tag.name().to_owned())),
            ("error-severity", severity.map(str::to_owned)),
            ("error-app-tag", self.app_tag.clone()),
            ("error-path", self.path.clone()),
            ("error-message", Some(format!("{}{line}", self.message))),
        ];
        members.into_iter().filter_map(|(name, text)| Some((name, text?)))
    }

    /// The content of an `<rpc-error>`, which has a severity, or of RESTCONF's `<error>`.
    pub fn to_xml(&self, schema: &Schema, layer: &str, severity: Option<&str>) -> String {
        let element = |name: &str, attributes: &str, text: &str| match name {
            "error-path" | "non-unique" => path_element(schema, name, attributes, text),
            _ => format!("<{name}{attributes}>{}</{name}>", escape(text)),
        };
        let members: String =
            self.members(layer, severity).map(|(name, text)| element(name, "", &text)).collect();
        let info = self.info.iter().map(|(name, text)| {
            let (namespace, name) = match name.split_once(':') {
                Some(("yang", name)) => (YANG, name),
                Some((module, name)) => (
                    schema.module_named(module).map_or("", |id| schema[id].namespace.as_str()),
                    name,
                ),
                None => (NETCONF, *name),
            };
            element(name, &format!(" xmlns=\"{namespace}\""), text)
        });
        match self.info.is_empty() {
            true => members,
            false => format!("{members}<error-info>{}</error-info>", info.collect::<String>()),
        }
    }
}
