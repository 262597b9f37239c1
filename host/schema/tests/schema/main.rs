//! The behaviour of the schema compiler, through its public interface.

mod errors;
mod fixture;
mod lowering;
mod marks;
