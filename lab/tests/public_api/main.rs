//! A program written against release 0.1.0 of `ffsck` and `mkfs-rext3` (commit 8ac63ee).
//!
//! It names every documented item with its exact type, and uses nothing else of the workspace. If
//! it stops compiling or passing, so may a user's program: change the library, and not this test.
//! A later release adds its new items here.

/// Compiles only if each type has all of the traits.
macro_rules! implements {
    ($($type:ty),+ => $($bounds:tt)+) => {{
        fn check<T: ?Sized + $($bounds)+>() {}
        $(check::<$type>();)+
    }};
}

/// Compiles only if the struct has these fields, with exactly these types.
macro_rules! has_fields {
    ($type:ty { $($field:ident: $field_type:ty),+ $(,)? }) => {
        $(let _: fn(&mut $type) -> *mut $field_type = |value| &raw mut value.$field;)+
    };
}

/// Asserts that the variants are numbered from 0 in this order, which `as` lets a user see.
macro_rules! numbered {
    ($type:ident: $($variant:ident),+ $(,)?) => {
        for (number, expected) in [$($type::$variant as usize),+].into_iter().zip(0..) {
            assert_eq!(number, expected, "a variant of {} has moved", stringify!($type));
        }
    };
}

mod checker;
mod device;
mod json;
mod mkfs;

use std::fmt::Debug;
use std::panic::{RefUnwindSafe, UnwindSafe};

/// The auto traits of a type that holds an `io::Error`.
trait Shared: Send + Sync + Unpin {}
impl<T: Send + Sync + Unpin> Shared for T {}

/// Every auto trait.
trait Auto: Shared + UnwindSafe + RefUnwindSafe {}
impl<T: Shared + UnwindSafe + RefUnwindSafe> Auto for T {}

/// What all plain data has.
trait Data: Auto + Clone + Debug + PartialEq + 'static {}
impl<T: Auto + Clone + Debug + PartialEq + 'static> Data for T {}
