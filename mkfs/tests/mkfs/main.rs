//! Tests of the formatter. What it writes is read back by a reader that shares no code with it.

mod archives;
mod bad_archives;
mod command;
mod faked;
mod layouts;
mod mke2fs;
mod offsets;
mod overwriting;
mod reproducible;
mod smallest;
mod store;
mod support;
mod trees;
