//! The file of `user:password` lines behind `-Y` and `-S`.
//!
//! It may import `text`, and knows nothing of the flags.

mod logins;

use std::fmt;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use parking_lot::Mutex;
use subtle::Choice;

use super::kept_files;
pub use logins::AuthScheme;
use logins::Login;

/// Every login is compared with every line, so the file has to stay small.
const MAX_FILE_BYTES: usize = 64 << 10;

/// For users of `-S` whose logins are in a Cyrus SASL database, which memcached can read.
pub(super) const SASLDB_ADVICE: &str = "ebbcache cannot read a Cyrus sasldb. To move to a password \
    file: (1) list the users with `sasldblistusers2 -f SASLDB`; (2) write a user:password line for \
    each to a file that only the server's user can read; (3) set MEMCACHED_SASL_PWDB to that file \
    in the server's environment. Clients need no change";

pub struct Passwords {
    path: PathBuf,
    scheme: AuthScheme,
    /// Whether the file is read again at each login, as memcached does for SASL. Not for a pipe,
    /// which can be read only once.
    is_followed: bool,
    latest: Mutex<LoadedFile>,
}

struct LoadedFile {
    /// `None` while the file cannot be read.
    bytes: Option<Vec<u8>>,
    version: Option<FileVersion>,
    logins: Arc<[Login]>,
}

/// Changes whenever the file is written to or replaced.
#[derive(Clone, Copy, PartialEq)]
struct FileVersion {
    inode: u64,
    changed: (i64, i64),
}

impl FileVersion {
    fn of(path: &Path) -> io::Result<Self> {
        let file = fs::metadata(path)?;
        Ok(Self { inode: file.ino(), changed: (file.ctime(), file.ctime_nsec()) })
    }
}

impl Passwords {
    pub fn load(path: &Path, scheme: AuthScheme) -> anyhow::Result<Self> {
        Ok(Self {
            path: path.into(),
            scheme,
            is_followed: scheme == AuthScheme::Sasl && path.is_file(),
            latest: Mutex::new(LoadedFile::read_strictly(path, scheme)?),
        })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Reads the file again. After an error the old logins stay valid, except that SASL rereads the
    /// file at the next login.
    pub fn reload(&self) -> anyhow::Result<()> {
        let loaded = LoadedFile::read_strictly(&self.path, self.scheme)?;
        *self.latest.lock() = loaded;
        self.warning().inspect(|warning| log::warn!("{warning}"));
        Ok(())
    }

    pub(crate) fn warning(&self) -> Option<String> {
        self.latest.lock().warning(&self.path)
    }

    /// Checks a login in constant time: the duration depends only on the size of the file and the
    /// length of the arguments.
    pub fn accepts(&self, user: &[u8], password: &[u8]) -> bool {
        let mut latest = self.latest.lock();
        if self.is_followed {
            self.follow(&mut latest);
        }
        let logins = Arc::clone(&latest.logins);
        drop(latest);
        let matches = logins.iter().map(|login| login.matches(user, password, self.scheme));
        matches.fold(Choice::from(0), |found, is_match| found | is_match).into()
    }

    /// Rereads the file before a SASL login. Unlike `reload`, this accepts a file with bad lines,
    /// because a password that has been removed must stop working.
    fn follow(&self, latest: &mut LoadedFile) {
        let (name, version) = (self.path.display(), FileVersion::of(&self.path));
        match read(&self.path) {
            Ok(bytes) if latest.bytes.as_ref() == Some(&bytes) => latest.version = version.ok(),
            Ok(bytes) => {
                let (logins, outcome) = logins::parse(&bytes, self.scheme);
                if let Err(error) = outcome {
                    log::warn!("only the good lines of the password file {name} count: {error:#}");
                }
                *latest =
                    LoadedFile { bytes: Some(bytes), version: version.ok(), logins: logins.into() };
                latest.warning(&self.path).inspect(|warning| log::warn!("{warning}"));
            }
            // If only root can read the file, the logins read before `-u` took effect stay valid
            // until the file is seen to change.
            Err(error) => {
                let seems_unchanged = match version {
                    Ok(version) => latest.version == Some(version),
                    Err(error) => error.kind() == ErrorKind::PermissionDenied,
                };
                if !seems_unchanged && !latest.logins.is_empty() {
                    log::warn!("no one can log in: cannot read the password file {name}: {error}");
                    latest.logins = Arc::default();
                } else if latest.bytes.is_some() {
                    log::warn!("cannot follow changes to the password file {name}: {error}");
                }
                latest.bytes = None;
            }
        }
    }
}

impl LoadedFile {
    fn warning(&self, path: &Path) -> Option<String> {
        self.logins.iter().any(Login::looks_commented_out).then(|| {
            format!(
                "a user in the password file {} begins with # and can log in by that name; to \
                 revoke a login, delete its line",
                path.display()
            )
        })
    }

    /// Reads the file, and fails if any line is malformed.
    fn read_strictly(path: &Path, scheme: AuthScheme) -> anyhow::Result<Self> {
        let context = || format!("cannot use the password file {}", path.display());
        let version = FileVersion::of(path).ok();
        let bytes = read(path).with_context(context)?;
        let (logins, outcome) = logins::parse(&bytes, scheme);
        outcome.with_context(context)?;
        Ok(Self { bytes: Some(bytes), version, logins: logins.into() })
    }
}

impl fmt::Debug for Passwords {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Passwords").field("path", &self.path).finish_non_exhaustive()
    }
}

/// The user and the password with which a client logs in: the first in a file as for `-Y`.
pub(crate) fn first_login(path: &Path) -> anyhow::Result<(Vec<u8>, Vec<u8>)> {
    let file = LoadedFile::read_strictly(path, AuthScheme::Text)?;
    let login = file.logins.iter().find(|login| !login.looks_commented_out());
    let login = login.with_context(|| format!("{} has only comments", path.display()))?;
    Ok((login.user.clone(), login.password.clone()))
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let bytes = kept_files::read(path, MAX_FILE_BYTES + 1)?;
    if is_database(&bytes) {
        return Err(io::Error::other(format!("it is a database. {SASLDB_ADVICE}")));
    }
    if bytes.len() > MAX_FILE_BYTES {
        return Err(io::Error::other(format!("it is larger than {} KiB", MAX_FILE_BYTES >> 10)));
    }
    Ok(bytes)
}

/// Whether the file has the magic number of a format in which Cyrus SASL keeps its sasldb.
fn is_database(bytes: &[u8]) -> bool {
    const BERKELEY_DB_HASH: (usize, u32) = (12, 0x0006_1561);
    const GDBM_32: (usize, u32) = (0, 0x1357_9acd);
    const GDBM_64: (usize, u32) = (0, 0x1357_9acf);
    const LMDB: (usize, u32) = (16, 0xbeef_c0de);
    [BERKELEY_DB_HASH, GDBM_32, GDBM_64, LMDB].into_iter().any(|(offset, magic)| {
        bytes.get(offset..).is_some_and(|rest| rest.starts_with(&magic.to_ne_bytes()))
    })
}

#[cfg(test)]
mod tests {
    use tempfile::NamedTempFile;

    use super::*;

    #[test]
    fn a_sasldb_is_refused_with_the_steps_to_a_password_file() {
        let berkeley_db = [&[0; 12][..], b"\x61\x15\x06\0", &[0; MAX_FILE_BYTES]].concat();
        let error = format!("{:#}", load(berkeley_db, AuthScheme::Sasl).unwrap_err());
        assert!(
            error.contains("it is a database") && error.contains("sasldblistusers2"),
            "{error}"
        );
    }

    fn load(text: impl AsRef<[u8]>, scheme: AuthScheme) -> anyhow::Result<Passwords> {
        let file = NamedTempFile::new()?;
        fs::write(&file, text)?;
        // The file is about to be removed.
        Ok(Passwords { is_followed: false, ..Passwords::load(file.path(), scheme)? })
    }

    #[test]
    fn only_a_users_own_whole_password_is_accepted() {
        let passwords = load("ann:abab\nbob:x:y z", AuthScheme::Text).unwrap();
        assert!(passwords.accepts(b"ann", b"abab"));
        assert!(passwords.accepts(b"bob", b"x:y z"));
        for wrong in ["", "ab", "ababab", "abaB", "x:y z"] {
            assert!(!passwords.accepts(b"ann", wrong.as_bytes()), "{wrong}");
        }
        for wrong in ["", "an", "annann", "Ann", "bob"] {
            assert!(!passwords.accepts(wrong.as_bytes(), b"abab"), "{wrong}");
        }
    }

    #[test]
    fn files_work_however_an_editor_saved_them() {
        let utf16 = |bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
            "\u{feff}ann:sésame\r\nbob:two\r\n".encode_utf16().flat_map(bytes).collect()
        };
        for text in [
            "ann:sésame\r\nbob:two\r\n".into(),
            "ann:sésame\rbob:two\r".into(),
            "\u{feff}ann:sésame\nbob:two".into(),
            "\n\nann:sésame\n \t\r\nbob:two\n\n".into(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
        ] {
            let passwords = load(&text, AuthScheme::Text).unwrap();
            assert!(passwords.accepts(b"ann", "sésame".as_bytes()), "{text:?}");
            assert!(passwords.accepts(b"bob", b"two"), "{text:?}");
        }
    }

    #[test]
    fn a_malformed_line_is_named_but_not_shown() {
        for line in
            ["hunter2", ":hunter2", "hunter2:", "bob: hunter2", "bob:hunter2 ", "b\0:hunter2"]
        {
            let error = load(format!("ann:one\r\n\r\n{line}\r\n"), AuthScheme::Text).unwrap_err();
            let message = format!("{error:#}");
            assert!(message.contains("line 3: ") && !message.contains("hunter2"), "{message}");
        }
    }

    #[test]
    fn a_line_in_a_legacy_code_page_is_named() {
        let error = load(b"ann:one\nbob:s\xe9same", AuthScheme::Text).unwrap_err();
        assert!(format!("{error:#}").contains("line 2: it is not UTF-8"), "{error:#}");
    }

    #[test]
    fn an_empty_or_huge_file_is_refused() {
        let refusal = |text: &str| format!("{:#}", load(text, AuthScheme::Text).unwrap_err());
        assert!(refusal("\r\n").ends_with("it has no user:password line"));
        assert!(refusal(&"ann:one\n".repeat(10_000)).ends_with("larger than 64 KiB"));
    }

    #[test]
    fn a_sasl_user_may_leave_out_the_realm() {
        let sasl = load("ann@cache1:one", AuthScheme::Sasl).unwrap();
        assert!(sasl.accepts(b"ann", b"one") && sasl.accepts(b"ann@cache1", b"one"));
        assert!(!load("ann@cache1:one", AuthScheme::Text).unwrap().accepts(b"ann", b"one"));
    }

    #[test]
    fn with_sasl_a_password_ends_at_any_colon() {
        let sasl = load(b"ann:ab:cd\nbob:one: caf\xe9 \neve::x", AuthScheme::Sasl).unwrap();
        for (user, password) in [("ann", "ab"), ("ann", "ab:cd"), ("bob", "one"), ("eve", ":x")] {
            assert!(sasl.accepts(user.as_bytes(), password.as_bytes()), "{user} {password}");
        }
        for wrong in ["", "a", "ab:", "ab:c", "cd", "ab:cd:", "ab:cd:ab", "ab:cd:ab:cd"] {
            assert!(!sasl.accepts(b"ann", wrong.as_bytes()), "{wrong}");
        }
        assert!(!sasl.accepts(b"eve", b""));
        assert!(!load("ann:ab:cd", AuthScheme::Text).unwrap().accepts(b"ann", b"ab"));
    }

    #[test]
    fn a_hash_begins_a_comment_unless_the_line_is_a_login() {
        for scheme in [AuthScheme::Text, AuthScheme::Sasl] {
            let commented = load(b"# caf\xe9\n# note: x\n  # x\nann:#one", scheme).unwrap();
            assert!(commented.accepts(b"ann", b"#one") && commented.warning().is_none());
            let passwords = load("#bob:old", scheme).unwrap();
            assert!(passwords.accepts(b"#bob", b"old") && !passwords.accepts(b"bob", b"old"));
            assert!(passwords.warning().unwrap().contains("delete its line"));
        }
    }

    #[test]
    fn a_reload_replaces_the_logins_unless_it_fails() {
        let file = NamedTempFile::new().unwrap();
        fs::write(&file, "ann:old").unwrap();
        let passwords = Passwords::load(file.path(), AuthScheme::Text).unwrap();
        fs::write(&file, "ann:new").unwrap();
        passwords.reload().unwrap();
        fs::write(&file, "broken").unwrap();
        passwords.reload().unwrap_err();
        assert!(passwords.accepts(b"ann", b"new") && !passwords.accepts(b"ann", b"old"));
    }

    #[test]
    fn debug_shows_only_the_path() {
        let passwords = load("ann:hunter2", AuthScheme::Text).unwrap();
        let expected = format!("Passwords {{ path: {:?}, .. }}", passwords.path);
        assert_eq!(format!("{passwords:?}"), expected);
    }
}
