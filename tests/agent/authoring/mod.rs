//! The plugin author's commands.

mod projects;
mod publishing;
mod scenarios;
