//! The records of a pax extended header, and the numbers and attributes in them.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use percent_encoding::percent_decode;
use rext3_format::Timestamp;

use super::defect::Defect;
use crate::tree::attributes::Attributes;

const LIBARCHIVE_XATTR: &[u8] = b"LIBARCHIVE.xattr.";
const SCHILY_XATTR: &[u8] = b"SCHILY.xattr.";

/// Keys and values, in order. A key may come again, and a value may hold any bytes.
#[derive(Default)]
pub(super) struct Records(Vec<(Vec<u8>, Vec<u8>)>);

pub(super) fn decimal(text: &[u8]) -> Option<u64> {
    let is_number = text.iter().all(u8::is_ascii_digit);
    str::from_utf8(text)
        .ok()?
        .parse()
        .ok()
        .filter(|_| is_number)
}

impl Records {
    /// Each record is `LENGTH KEY=VALUE\n`, and its length counts all of it.
    pub(super) fn parse(mut text: &[u8]) -> Option<Self> {
        let mut records = Vec::new();
        while text.first().is_some_and(|byte| *byte != 0) {
            let space = text.iter().position(|byte| *byte == b' ')?;
            let (record, rest) =
                text.split_at_checked(decimal(&text[..space])?.try_into().ok()?)?;
            let pair = record.get(space + 1..)?.strip_suffix(b"\n")?;
            let equals = pair.iter().position(|byte| *byte == b'=')?;
            records.push((pair[..equals].to_vec(), pair[equals + 1..].to_vec()));
            text = rest;
        }
        Some(Self(records))
    }

    /// Every value of `key`.
    pub(super) fn all(&self, key: &'static str) -> impl DoubleEndedIterator<Item = &[u8]> {
        let found = self
            .0
            .iter()
            .filter(move |(name, _)| name == key.as_bytes());
        found.map(|(_, value)| &value[..])
    }

    /// The last value of `key`. An empty one stands for none.
    pub(super) fn get(&self, key: &'static str) -> Option<&[u8]> {
        self.all(key).next_back().filter(|value| !value.is_empty())
    }

    pub(super) fn number(&self, key: &'static str) -> Result<Option<u64>, Defect> {
        self.get(key)
            .map(|text| decimal(text).ok_or(Defect::Field(key)))
            .transpose()
    }

    pub(super) fn time(&self, key: &'static str) -> Result<Option<Timestamp>, Defect> {
        self.get(key)
            .map(|text| time(text).ok_or(Defect::Field(key)))
            .transpose()
    }

    /// Whether any record makes sense for only one member.
    pub(super) fn describe_one_member(&self) -> bool {
        let prefixes = [
            SCHILY_XATTR,
            LIBARCHIVE_XATTR,
            b"SCHILY.acl.",
            b"GNU.sparse.",
            b"RHT.",
        ];
        self.0.iter().any(|(key, _)| {
            matches!(&key[..], b"path" | b"linkpath" | b"size")
                || prefixes.iter().any(|prefix| key.starts_with(prefix))
        })
    }

    fn under(&self, prefix: &'static [u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
        let records = self.0.iter();
        records.filter_map(move |(key, value)| Some((key.strip_prefix(prefix)?, &value[..])))
    }

    /// The extended attributes, in GNU tar's form or in libarchive's, which writes both.
    pub(super) fn attributes(&self) -> Attributes {
        let mut attributes = Attributes::default();
        if let Some(context) = self.get("RHT.security.selinux") {
            attributes.add(b"security.selinux", Some(&[context, b"\0"].concat()));
        }
        for (name, value) in self.under(SCHILY_XATTR) {
            attributes.add(&Vec::from_iter(percent_decode(name)), Some(value));
        }
        for (name, text) in self.under(LIBARCHIVE_XATTR) {
            let unpadded = text.split(|byte| *byte == b'=').next().unwrap_or_default();
            let value = STANDARD_NO_PAD.decode(unpadded).ok();
            attributes.add(&Vec::from_iter(percent_decode(name)), value.as_deref());
        }
        // An NFSv4 ACL.
        attributes.lacks_some |= self.get("SCHILY.acl.ace").is_some();
        attributes
    }
}

/// Seconds since 1970, with a sign and a fraction if need be.
fn time(text: &[u8]) -> Option<Timestamp> {
    const BILLION: i128 = 1_000_000_000;
    let unsigned = text.strip_prefix(b"-");
    let mut parts = unsigned.unwrap_or(text).splitn(2, |byte| *byte == b'.');
    let (whole, fraction) = (parts.next()?, parts.next().unwrap_or_default());
    let nine_digits: Vec<u8> = fraction.iter().chain(&[b'0'; 9]).take(9).copied().collect();
    let size = i128::from(decimal(whole)?) * BILLION + i128::from(decimal(&nine_digits)?);
    let nanoseconds = if unsigned.is_some() { -size } else { size };
    Some(Timestamp {
        seconds: nanoseconds.div_euclid(BILLION).try_into().ok()?,
        nanoseconds: nanoseconds.rem_euclid(BILLION) as u32,
    })
}
