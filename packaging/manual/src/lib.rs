//! Man pages and shell completions, rendered from a program's clap definition.
//!
//! Each program calls [`render`] from a unit test, which `cargo xtask package` runs. So the
//! definitions stay private, and the programs carry no option or code for it.

#![forbid(unsafe_code)]

use std::path::Path;
use std::{env, fs};

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

/// The variable that names the `usr/share` to write into. Without it, nothing is written.
const FOLDER_VARIABLE: &str = "REXT3_MANUAL_FOLDER";

const CLOSING_SECTION: &str = r#".SH "SEE ALSO"
.BR ffsck (8),
.BR mkfs\-rext3 (8),
.BR rext3 (8),
and the manual in
.IR /usr/share/doc/rext3\-tools .
"#;

/// Renders the pages and completions of the program whose command line is `Arguments`.
///
/// # Panics
///
/// If a command or an argument has no description, or a file cannot be written.
pub fn render<Arguments: CommandFactory>() {
    let mut command = Arguments::command().disable_help_subcommand(true);
    command.build();
    let name = command.get_name().to_owned();
    let source = format!("rext3 {}", env!("CARGO_PKG_VERSION"));

    let mut files = Vec::new();
    add_pages(&command, &source, &mut files);
    for (shell, path) in [
        (Shell::Bash, format!("bash-completion/completions/{name}")),
        (
            Shell::Fish,
            format!("fish/vendor_completions.d/{name}.fish"),
        ),
        (Shell::Zsh, format!("zsh/vendor-completions/_{name}")),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Arguments::command(), &name, &mut script);
        files.push((path, script));
    }

    if let Some(share) = env::var_os(FOLDER_VARIABLE) {
        for (path, contents) in files {
            let path = Path::new(&share).join(path);
            fs::create_dir_all(path.parent().expect("it is in a folder")).expect("mkdir");
            fs::write(path, contents).expect("write");
        }
    }
}

fn add_pages(command: &Command, source: &str, files: &mut Vec<(String, Vec<u8>)>) {
    let name = command.get_name();
    assert!(command.get_about().is_some(), "{name} has no description");
    for argument in command.get_arguments() {
        assert!(
            argument.get_help().is_some(),
            "{name}: {} has no description",
            argument.get_id()
        );
    }

    let page = Man::new(command.clone())
        .section("8")
        // roff takes an empty date only in quotes.
        .date(r#""""#)
        .source(source)
        .manual("System Administration");
    let mut roff = Vec::new();
    page.render(&mut roff).expect("it is written to memory");
    let roff = String::from_utf8_lossy(&roff).replace(".SH EXTRA", ".SH NOTES") + CLOSING_SECTION;
    files.push((format!("man/man8/{}", page.get_filename()), roff.into()));

    for subcommand in command.get_subcommands().filter(|sub| !sub.is_hide_set()) {
        add_pages(subcommand, source, files);
    }
}
