//! A sleeping reader-writer lock, which the `kernel` crate lacks.

use core::cell::UnsafeCell;
use core::ffi::CStr;

use kernel::prelude::*;
use kernel::types::{Opaque, ScopeGuard};

use super::c;
use super::compat::StaticLockClass;

/// A value behind a `struct rw_semaphore`.
///
/// # Invariants
///
/// The semaphore is initialised and pinned. `value` is read only while it is held, and changed
/// only while it is held for writing.
#[pin_data]
pub(crate) struct RwSem<T> {
    #[pin]
    semaphore: Opaque<c::rw_semaphore>,
    value: UnsafeCell<T>,
}

// SAFETY: The semaphore is not tied to a thread while it is free, and `T` may move between them.
unsafe impl<T: Send> Send for RwSem<T> {}
// SAFETY: The semaphore gives either one thread `&mut T` or several `&T`.
unsafe impl<T: Send + Sync> Sync for RwSem<T> {}

impl<T> RwSem<T> {
    /// A lock of the lockdep `class`.
    pub(crate) fn new(
        value: T,
        name: &'static CStr,
        class: impl StaticLockClass,
    ) -> impl PinInit<Self> {
        let key = class.key();
        pin_init!(Self {
            // SAFETY: `slot` is valid for writes. The name and the key are static, and
            // `LockClassKey` is a transparent wrapper of the C type.
            semaphore <- Opaque::ffi_init(|slot| unsafe {
                c::__init_rwsem(slot, name.to_bytes_with_nul().as_ptr(), core::ptr::from_ref(key).cast_mut().cast());
            }),
            value: UnsafeCell::new(value),
        })
    }

    /// Runs `look` while no one may change the value.
    pub(crate) fn read<R>(&self, look: impl FnOnce(&T) -> R) -> R {
        // SAFETY: By the invariants the semaphore is initialised and pinned.
        unsafe { c::down_read(self.semaphore.get()) };
        // SAFETY: This task took it for reading just above.
        let _unlock = ScopeGuard::new(|| unsafe { c::up_read(self.semaphore.get()) });
        // SAFETY: Writers are shut out until `_unlock` is dropped.
        look(unsafe { &*self.value.get() })
    }

    /// Runs `change` while no one else may see the value.
    pub(crate) fn write<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: By the invariants the semaphore is initialised and pinned.
        unsafe { c::down_write(self.semaphore.get()) };
        // SAFETY: This task took it for writing just above.
        let _unlock = ScopeGuard::new(|| unsafe { c::up_write(self.semaphore.get()) });
        // SAFETY: All others are shut out until `_unlock` is dropped.
        change(unsafe { &mut *self.value.get() })
    }
}
