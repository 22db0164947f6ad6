//! Sizes and shares, read as people type them and shown as people read them.

use std::fmt;
use std::str::FromStr;

/// Text that is not the quantity that was expected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected {0}")]
pub struct SyntaxError(pub(crate) &'static str);

/// A number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

const UNITS: [&str; 6] = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

impl Size {
    /// Reads `2G`, `2g`, `2GB`, `2GiB` or `1.5T`, all in powers of 1,024; `4096B`; `8s`, in
    /// 512-byte sectors; or a bare number, which counts units of `bare_unit` bytes.
    ///
    /// A size too large to hold becomes the largest, for the caller's range check to refuse.
    pub fn parse(text: &str, bare_unit: u64) -> Result<Self, SyntaxError> {
        let error = SyntaxError("a size such as 512M, 2G or 1.5TiB, or a whole number");
        let number = text.trim_end_matches(|letter: char| letter.is_ascii_alphabetic());
        let suffix = text[number.len()..].to_ascii_lowercase();
        let unit = match suffix.as_bytes() {
            [] | [b'b' | b's'] if number.contains('.') => return Err(error),
            [] => bare_unit,
            [b'b'] => 1,
            [b's'] => 512,
            [prefix] | [prefix, b'b'] | [prefix, b'i'] | [prefix, b'i', b'b'] => {
                let power = b"kmgtpe".iter().position(|known| known == prefix);
                1024 << (10 * power.ok_or(error)?)
            }
            _ => return Err(error),
        };
        scaled(number.trim(), unit).map(Self).ok_or(error)
    }
}

/// Shows up to two decimals, rounded down.
impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = self.0.max(1).ilog(1024);
        let Some(unit) = power.checked_sub(1).map(|index| UNITS[index as usize]) else {
            return write!(f, "{} bytes", self.0);
        };
        let hundredths = (u128::from(self.0) * 100) >> (10 * power);
        write!(f, "{} {unit}", hundredths as f64 / 100.0)
    }
}

/// A share of a whole, from 0% to 100%.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Percent {
    millionths: u64,
}

impl Percent {
    const ONE: u64 = 1_000_000;

    /// A whole number of percent. More than 100 counts as 100.
    pub const fn whole(percent: u8) -> Self {
        let percent = if percent < 100 { percent } else { 100 };
        Self {
            millionths: percent as u64 * Self::ONE,
        }
    }

    /// This share of `count`, rounded down.
    pub fn of(self, count: u32) -> u32 {
        (u64::from(count) * self.millionths / (100 * Self::ONE)) as u32
    }
}

impl FromStr for Percent {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        scaled(text.strip_suffix('%').unwrap_or(text), Self::ONE)
            .map(|millionths| Self { millionths })
            .filter(|share| *share <= Self::whole(100))
            .ok_or(SyntaxError("a percentage from 0 to 100, such as 5 or 0.5"))
    }
}

impl fmt::Display for Percent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}%", self.millionths as f64 / Self::ONE as f64)
    }
}

/// The decimal `number` times `unit`, rounded down. Floating point would lose a large size's end.
fn scaled(number: &str, unit: u64) -> Option<u64> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits = || whole.bytes().chain(fraction.bytes());
    if digits().next().is_none() || !digits().all(|digit| digit.is_ascii_digit()) {
        return None;
    }
    let value = digits().fold(0u128, |value, digit| {
        value
            .saturating_mul(10)
            .saturating_add((digit - b'0').into())
    });
    let divisor = 10u64.checked_pow(fraction.len().try_into().ok()?)?;
    let value = value.saturating_mul(unit.into()) / u128::from(divisor);
    Some(value.try_into().unwrap_or(u64::MAX))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for text in [
            "2G",
            "2g",
            "2GiB",
            "2gib",
            "2GB",
            "2Gi",
            "2 GiB",
            "2048M",
            "524288",
            "4194304s",
            "2147483648B",
        ] {
            assert_eq!(Size::parse(text, 4096), Ok(Size(2 << 30)), "{text}");
        }
        assert_eq!(Size::parse("1.5T", 4096), Ok(Size(3 << 39)));
        assert_eq!(Size::parse(&"9".repeat(60), 4096), Ok(Size(u64::MAX)));
    }

    #[test]
    fn what_is_not_a_size_is_refused() {
        for text in [
            "", "G", ".G", "-1G", "+1G", "2X", "2GG", "1.5", "1..5G", "1e3", "0x10", "２G",
        ] {
            assert!(Size::parse(text, 4096).is_err(), "{text}");
        }
    }

    #[test]
    fn a_size_just_short_of_a_limit_is_not_shown_as_the_limit() {
        assert_eq!(Size((16 << 20) - 1).to_string(), "15.99 MiB");
        assert_eq!(Size(16 << 20).to_string(), "16 MiB");
        assert_eq!(Size(1023).to_string(), "1023 bytes");
        assert_eq!(Size(u64::MAX).to_string(), "15.99 EiB");
    }

    #[test]
    fn a_percentage_may_have_decimals_and_a_sign() {
        assert_eq!("0.5%".parse::<Percent>().map(|share| share.of(1000)), Ok(5));
        assert_eq!(Percent::whole(100).of(u32::MAX), u32::MAX);
        assert!("100.1".parse::<Percent>().is_err());
    }
}
