//! A volume's UUID as `-U` gives it.

use std::str::FromStr;

use uuid::Uuid;

use crate::SyntaxError;

/// A UUID, or the name of a way to make one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UuidChoice {
    /// Spelt out, or `clear`.
    Given(Uuid),
    /// Made just now, for `random` or `time`.
    Fresh(Uuid),
}

impl UuidChoice {
    /// The UUID itself.
    pub fn uuid(self) -> Uuid {
        let (Self::Given(uuid) | Self::Fresh(uuid)) = self;
        uuid
    }
}

impl FromStr for UuidChoice {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        match text {
            "random" => Ok(Self::Fresh(Uuid::new_v4())),
            "time" => Ok(Self::Fresh(Uuid::now_v7())),
            "clear" | "null" => Ok(Self::Given(Uuid::nil())),
            _ => text.parse().map(Self::Given).map_err(|_| {
                SyntaxError(
                    "a UUID such as c1b9d5a2-f162-11cf-9ece-0020afc76f16, or random, time or clear",
                )
            }),
        }
    }
}
