//! Tests of the formatter. What it writes is read back by a reader that shares no code with it.

mod command;
mod layouts;
mod overwriting;
mod store;
mod support;
mod trees;
