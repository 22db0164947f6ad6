//! The seeded tree that goes onto each volume: three levels of four directories, of 24 files each.

use std::fs;
use std::io;
use std::path::Path;

use fastrand::Rng;

/// The paths of the tree, by what can be hit.
#[derive(Default)]
pub(super) struct Paths {
    pub(super) directories: Vec<String>,
    pub(super) files: Vec<String>,
    /// Those that are large enough for a double indirect block.
    pub(super) large: Vec<String>,
}

/// Makes the tree under `root`. All but the four large files are `scale` times their usual size.
pub(super) fn grow(root: &Path, scale: usize) -> io::Result<Paths> {
    let mut grower = Grower {
        root,
        scale,
        paths: Paths::default(),
        random: Rng::with_seed(1),
    };
    grower.fill("", 0)?;
    Ok(grower.paths)
}

struct Grower<'a> {
    root: &'a Path,
    scale: usize,
    paths: Paths,
    random: Rng,
}

impl Grower<'_> {
    fn fill(&mut self, directory: &str, depth: u32) -> io::Result<()> {
        for index in 0..24 {
            let path = format!("{directory}/file-{index:02}.dat");
            let len = if depth == 1 && index == 0 {
                self.paths.large.push(path.clone());
                4_400_000
            } else if self.random.u8(..16) == 0 {
                self.scale * self.random.usize(50_000..120_000)
            } else {
                self.scale * self.random.usize(1..12_000)
            };
            let mut bytes = vec![0; len];
            self.random.fill(&mut bytes);
            fs::write(self.root.join(&path[1..]), bytes)?;
            self.paths.files.push(path);
        }
        for index in (0..4).filter(|_| depth < 3) {
            let path = format!("{directory}/dir-{index}");
            fs::create_dir(self.root.join(&path[1..]))?;
            self.fill(&path, depth + 1)?;
            self.paths.directories.push(path);
        }
        Ok(())
    }
}
