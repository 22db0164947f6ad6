//! Writes tar archives member by member, including ones that no archiver would.

use tar::Header;

#[derive(Clone, Default)]
pub(crate) struct Tar(pub(crate) Vec<u8>);

impl Tar {
    /// Adds a member of type `flag`, whose header `edit` may change before it is summed.
    pub(crate) fn edited(
        mut self,
        flag: u8,
        path: &str,
        contents: &[u8],
        edit: impl FnOnce(&mut Header),
    ) -> Self {
        let mut header = Header::new_ustar();
        header.as_old_mut().name[..path.len()].copy_from_slice(path.as_bytes());
        header.as_old_mut().linkflag = [flag];
        header.set_size(contents.len() as u64);
        header.set_mode(0o640);
        header.set_mtime(1000);
        edit(&mut header);
        header.set_cksum();
        self.0.extend(header.as_bytes().iter().chain(contents));
        self.0.resize(self.0.len().next_multiple_of(512), 0);
        self
    }

    pub(crate) fn member(self, flag: u8, path: &str, contents: &[u8]) -> Self {
        self.edited(flag, path, contents, |_| {})
    }

    pub(crate) fn file(self, path: &str) -> Self {
        self.member(b'0', path, b"contents")
    }

    pub(crate) fn link(self, flag: u8, path: &str, target: &str) -> Self {
        self.edited(flag, path, b"", |header| {
            header.set_link_name_literal(target).unwrap()
        })
    }

    /// Adds a pax header of type `flag`, with a record for each `KEY=VALUE`.
    pub(crate) fn pax(self, flag: u8, pairs: &[&str]) -> Self {
        let records = pairs
            .iter()
            .map(|pair| format!("{:07} {pair}\n", pair.len() + 9));
        self.member(flag, "pax", String::from_iter(records).as_bytes())
    }

    pub(crate) fn end(self) -> Vec<u8> {
        [self.0, vec![0; 1024]].concat()
    }
}
