//! The behaviour of the data engine, through its public interface.

mod charset;
mod codecs;
mod edits;
mod errors;
mod fixture;
mod incremental;
mod messages;
mod oracle;
mod ordering;
mod references;
mod standard;
mod witnesses;
mod xpath;
