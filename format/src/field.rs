//! Typed fields at fixed offsets, and the macros that declare records and flag sets.
//!
//! A field that lies outside its buffer reads as zero and ignores writes. That is what the format
//! means by a short record (a 128-byte inode has no nanoseconds), and it leaves no way to panic.

/// A value with a fixed little-endian encoding.
pub(crate) trait Field: Sized {
    fn get(bytes: &[u8], offset: usize) -> Self;
    fn put(self, bytes: &mut [u8], offset: usize);
}

impl<const N: usize> Field for [u8; N] {
    #[inline]
    fn get(bytes: &[u8], offset: usize) -> Self {
        let field = bytes.get(offset..).and_then(<[u8]>::first_chunk);
        field.copied().unwrap_or([0; N])
    }

    #[inline]
    fn put(self, bytes: &mut [u8], offset: usize) {
        if let Some(field) = bytes.get_mut(offset..).and_then(<[u8]>::first_chunk_mut) {
            *field = self;
        }
    }
}

/// Encodes `$type` as the field type `$raw`, through the two conversions.
macro_rules! field_as {
    ($type:ty, $raw:ty, $decode:expr, $encode:expr) => {
        impl $crate::field::Field for $type {
            #[inline]
            fn get(bytes: &[u8], offset: usize) -> Self {
                $decode(<$raw as $crate::field::Field>::get(bytes, offset))
            }

            #[inline]
            fn put(self, bytes: &mut [u8], offset: usize) {
                <$raw as $crate::field::Field>::put($encode(self), bytes, offset);
            }
        }
    };
}

field_as!(u8, [u8; 1], u8::from_le_bytes, u8::to_le_bytes);
field_as!(u16, [u8; 2], u16::from_le_bytes, u16::to_le_bytes);
field_as!(u32, [u8; 4], u32::from_le_bytes, u32::to_le_bytes);
field_as!(u64, [u8; 8], u64::from_le_bytes, u64::to_le_bytes);

/// The low and high halves of a number that the format stores in two fields.
pub(crate) fn halves(value: u64) -> (u32, u32) {
    let bytes = value.to_le_bytes();
    (Field::get(&bytes, 0), Field::get(&bytes, 4))
}

/// The inverse of [`halves`].
pub(crate) fn join(low: u32, high: u32) -> u64 {
    u64::from(low) | (u64::from(high) << 32)
}

/// Declares a view over the bytes of an on-disk record, with a getter and a setter a field.
macro_rules! record {
    (
        $(#[$record_doc:meta])*
        $record:ident {
            $($(#[$doc:meta])* $offset:literal $vis:vis $get:ident, $set:ident: $type:ty;)*
        }
    ) => {
        $(#[$record_doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct $record<B>(pub B);

        impl<B: AsRef<[u8]>> $record<B> {
            $(
                $(#[$doc])*
                #[inline]
                $vis fn $get(&self) -> $type {
                    $crate::field::Field::get(self.0.as_ref(), $offset)
                }
            )*
        }

        impl<B: AsMut<[u8]>> $record<B> {
            $(
                #[doc = concat!("Sets [`Self::", stringify!($get), "`].")]
                #[inline]
                $vis fn $set(&mut self, value: $type) {
                    $crate::field::Field::put(value, self.0.as_mut(), $offset);
                }
            )*
        }
    };
}

/// Declares a set of flags that keeps the bits it has no name for.
macro_rules! flags {
    (
        $(#[$set_doc:meta])*
        $set:ident($raw:ty) { $($(#[$doc:meta])* $flag:ident = $value:expr;)* }
    ) => {
        $(#[$set_doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        pub struct $set(pub $raw);

        impl $set {
            $($(#[$doc])* pub const $flag: Self = Self($value);)*

            /// Whether every flag of `other` is set.
            #[inline]
            pub const fn contains(self, other: Self) -> bool {
                self.0 & other.0 == other.0
            }

            /// These flags and those of `other`.
            #[must_use]
            pub const fn with(self, other: Self) -> Self {
                Self(self.0 | other.0)
            }

            /// These flags less those of `other`.
            #[must_use]
            pub const fn without(self, other: Self) -> Self {
                Self(self.0 & !other.0)
            }
        }

        field_as!($set, $raw, $set, |flags: $set| flags.0);
    };
}
