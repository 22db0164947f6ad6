//! Which Debian the host runs, and what that release calls the compilers.

/// A release of Debian that the harness runs on.
pub(crate) struct Release {
    pub(crate) codename: &'static str,
    /// The package of the C compiler that `gcc` stands for.
    pub(crate) gcc: &'static str,
    /// The package of a Rust compiler that is new enough for the driver.
    pub(crate) rustc: &'static str,
    /// The packages of that compiler's library source and its clippy.
    pub(crate) rust_parts: [&'static str; 2],
}

const DEBIAN_12: Release = Release {
    codename: "bookworm",
    gcc: "gcc-12",
    rustc: "rustc-web",
    rust_parts: ["rust-web-src", "rust-web-clippy"],
};

pub(crate) const DEBIAN_13: Release = Release {
    codename: "trixie",
    gcc: "gcc-14",
    rustc: "rustc",
    rust_parts: ["rust-src", "rust-clippy"],
};

impl Release {
    /// A host that is not Debian 12 is asked for the packages of Debian 13.
    pub(crate) fn of_host() -> Self {
        Self::described_by(&std::fs::read_to_string("/etc/os-release").unwrap_or_default())
    }

    fn described_by(os_release: &str) -> Self {
        let codename = os_release
            .lines()
            .find_map(|line| line.strip_prefix("VERSION_CODENAME="));
        match codename.map(|name| name.trim_matches(['"', '\''])) {
            Some(name) if name == DEBIAN_12.codename => DEBIAN_12,
            _ => DEBIAN_13,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_debian_12_needs_the_other_rustc() {
        let rustc = |text: &str| Release::described_by(text).rustc;
        assert_eq!(rustc("ID=debian\nVERSION_CODENAME=bookworm\n"), "rustc-web");
        assert_eq!(rustc("VERSION_CODENAME=\"bookworm\"\n"), "rustc-web");
        assert_eq!(rustc("ID=debian\nVERSION_CODENAME=trixie\n"), "rustc");
        assert_eq!(rustc(""), "rustc");
    }
}
