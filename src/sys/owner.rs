//! Whether a file is this process's own, also on a volume that maps owners.
//!
//! An EFS access point, an NFS export that squashes users and `bindfs` all show a new file with an
//! owner other than the process that made it.

use std::fs::{self, File, Metadata};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use nix::unistd::Uid;

/// Whether the file at `path`, which `metadata` describes, belongs to this process's user, or to
/// the owner that the volume gives to this process's new files.
pub(crate) fn is_own(path: &Path, metadata: &Metadata) -> bool {
    metadata.uid() == Uid::effective().as_raw()
        || new_file_beside(path)
            .is_ok_and(|new| (new.dev(), new.uid()) == (metadata.dev(), metadata.uid()))
}

/// Makes an empty file in the same folder, and removes it again. The creation is exclusive, so no
/// other user can slip in a file of theirs.
fn new_file_beside(path: &Path) -> io::Result<Metadata> {
    let name = format!(".ebbcache-{:016x}", RandomState::new().hash_one(path));
    let probe = fs::canonicalize(path)?.with_file_name(name);
    let file = File::options().write(true).create_new(true).mode(0o600).open(&probe)?;
    let metadata = file.metadata();
    // NFS keeps a removed file under another name for as long as it is open.
    drop(file);
    fs::remove_file(&probe).and(metadata)
}
