//! Which cases a run tries.

use std::convert::Infallible;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::str::FromStr;

use super::base::Recipe;
use super::case::Case;

/// Up to four parts, as in `base/structure/field/change`. A part that is left out or empty matches
/// everything, and a `*` in one matches any text.
#[derive(Clone, Debug, Default)]
pub struct Pattern(Vec<String>);

impl FromStr for Pattern {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(Self(text.split('/').map(str::to_owned).collect()))
    }
}

impl Pattern {
    /// Whether it matches `name`, as far as that goes.
    pub fn matches(&self, name: &str) -> bool {
        let mut parts = self.0.iter().zip(name.split('/'));
        parts.all(|(wanted, part)| wanted.is_empty() || glob(wanted, part))
    }
}

fn glob(pattern: &str, text: &str) -> bool {
    let Some((head, rest)) = pattern.split_once('*') else {
        return pattern == text;
    };
    let text = text.strip_prefix(head);
    text.is_some_and(|text| (0..=text.len()).any(|skipped| glob(rest, &text[skipped..])))
}

#[derive(Clone, Copy, Debug)]
pub enum Coverage {
    /// Every case on every base.
    Exhaustive,
    /// The cases of the layout fields on every base, and each other case on one base of a family.
    /// The seed says which.
    Shared { seed: u64 },
    /// So many cases on each base, by seed. Half are in layout fields, and a short field is as
    /// likely as a long one.
    Sample { cases: usize, seed: u64 },
}

impl Coverage {
    /// Those of its `cases` that `base` tries, as a member of `family`.
    pub fn choose(self, mut cases: Vec<Case>, base: &Recipe, family: &[Recipe]) -> Vec<Case> {
        match self {
            Self::Exhaustive => cases,
            Self::Shared { seed } => {
                let turn = |case: &Case| hash((seed, case.to_string())) as usize % family.len();
                cases.retain(|case| case.field.is_layout() || family[turn(case)] == *base);
                cases
            }
            Self::Sample { cases: count, seed } => {
                let mut random = fastrand::Rng::with_seed(hash((seed, base.name())));
                let fields =
                    cases.chunk_by(|a, b| (a.structure, a.field) == (b.structure, b.field));
                let (layout, others): (Vec<_>, Vec<_>) =
                    fields.partition(|cases| cases[0].field.is_layout());
                let pools = [layout, others].into_iter().filter(|it| !it.is_empty());
                let pick = |fields: Vec<&[Case]>| {
                    let field = fields[random.usize(..fields.len())];
                    field[random.usize(..field.len())]
                };
                pools.cycle().take(count).map(pick).collect()
            }
        }
    }
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
