//! The form in which a `casefold` directory compares and hashes its names.
//!
//! The only encoding that Linux has is UTF-8 with Unicode 12.1. Unicode never changes how a character
//! that it has assigned decomposes or folds, so newer tables serve for the characters of that version.

use std::sync::LazyLock;

use caseless::Caseless;
use regex_syntax::hir::{Class, ClassUnicodeRange, HirKind};
use unicode_normalization::char::{canonical_combining_class, decompose_canonical};

/// `s_encoding` for that encoding.
pub(super) const UTF8_12_1: u16 = 1;

static ASSIGNED: LazyLock<Property> = LazyLock::new(|| Property::named("Age=12.1"));
static IGNORABLE: LazyLock<Property> =
    LazyLock::new(|| Property::named("Default_Ignorable_Code_Point"));

/// The characters that have some property, in order.
struct Property(Vec<ClassUnicodeRange>);

impl Property {
    fn named(name: &str) -> Self {
        match regex_syntax::parse(&format!(r"\p{{{name}}}")).map(|class| class.into_kind()) {
            Ok(HirKind::Class(Class::Unicode(class))) => Self(class.ranges().to_vec()),
            other => unreachable!("{name} is no property: {other:?}"),
        }
    }

    fn contains(&self, character: char) -> bool {
        let index = self.0.partition_point(|range| range.end() < character);
        self.0
            .get(index)
            .is_some_and(|range| range.start() <= character)
    }
}

/// A character of the result, or the gap that an ignored one leaves, with its combining class.
type Piece = (u8, Option<char>);

/// `name` in full decomposition, with its case folded and without the characters that are not shown.
pub(super) fn fold(name: &str) -> String {
    let mut pieces = Vec::with_capacity(name.len());
    name.chars()
        .for_each(|character| expand(character, &mut pieces));
    // Marks are put in order only between characters of class 0, and a gap counts as one.
    for marks in pieces.split_mut(|(class, _)| *class == 0) {
        marks.sort_by_key(|(class, _)| *class);
    }
    pieces
        .into_iter()
        .filter_map(|(_, character)| character)
        .collect()
}

fn expand(character: char, pieces: &mut Vec<Piece>) {
    // Unassigned characters can be ignorable too. This is the only one that has become so since.
    if !character.is_ascii() && IGNORABLE.contains(character) && character != '\u{180f}' {
        return pieces.push((0, None));
    }
    if character.is_ascii() || !ASSIGNED.contains(character) {
        return pieces.push((0, Some(character.to_ascii_lowercase())));
    }
    let mut parts: Vec<char> = std::iter::once(character).default_case_fold().collect();
    if parts == [character] {
        parts.clear();
        decompose_canonical(character, |part| parts.push(part));
    }
    if parts == [character] {
        pieces.push((canonical_combining_class(character), Some(character)));
    } else {
        parts.into_iter().for_each(|part| expand(part, pieces));
    }
}

#[cfg(test)]
mod tests {
    use super::fold;

    #[test]
    fn names_fold_as_in_unicode_12_1() {
        for (name, folded) in [
            ("Straße", "strasse"),
            ("ÉTÉ", "e\u{301}te\u{301}"),
            ("a\u{301}\u{323}", "a\u{323}\u{301}"),
            ("a\u{301}\u{200d}\u{323}", "a\u{301}\u{323}"),
            ("한", "\u{1112}\u{1161}\u{11ab}"),
            // It has had a lower case since Unicode 13.
            ("\u{a7c7}", "\u{a7c7}"),
            ("a\u{2065}\u{180f}", "a\u{180f}"),
        ] {
            assert_eq!(fold(name), folded);
        }
    }
}
