//! The baseline: libyang doing no more than parse and validate, in this process.

use std::time::Duration;

use overpane_schema::Source;
use yang5::context::{Context, ContextFlags};
use yang5::data::{DataFormat, DataParserFlags, DataTree, DataValidationFlags};

pub(crate) fn parse_and_validate(document: &str, format: DataFormat) -> Duration {
    let folder = tempfile::tempdir().unwrap();
    for source in Source::built_in() {
        std::fs::write(folder.path().join(&source.file), &*source.text).unwrap();
    }
    let mut context = Context::new(ContextFlags::NO_YANGLIBRARY).unwrap();
    context.set_searchdir(folder.path()).unwrap();
    context.load_module("ietf-i2rs-rib", None, &[]).unwrap();
    let mut tree = None;
    let time = crate::timed(|| {
        tree = Some(
            DataTree::parse_string(
                &context,
                document,
                format,
                DataParserFlags::STRICT,
                DataValidationFlags::NO_STATE,
            )
            .unwrap(),
        );
    });
    assert!(tree.unwrap().traverse().count() as u64 > 10 * crate::ROUTES);
    time
}
