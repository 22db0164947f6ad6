//! Tests of `rext3-volume` on both flavours, through a store that enforces the host's contract.

mod credits;
mod damage;
mod extents;
mod filling;
mod holding;
mod indexes;
mod inline;
mod operations;
mod placement;
mod plain;
mod support;
mod threads;
