//! The file of `user:password` lines behind `-Y` and `-S`.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use parking_lot::RwLock;
use subtle::{Choice, ConstantTimeEq};

use super::AuthScheme;

/// Every login is compared with every line, so the file has to stay small.
const MAX_FILE_BYTES: usize = 64 << 10;

pub(crate) struct Passwords {
    path: PathBuf,
    scheme: AuthScheme,
    logins: RwLock<Vec<Login>>,
}

/// Neither part is empty.
struct Login {
    user: Vec<u8>,
    password: Vec<u8>,
}

impl Passwords {
    pub(crate) fn load(path: &Path, scheme: AuthScheme) -> anyhow::Result<Self> {
        let passwords = Self { path: path.into(), scheme, logins: RwLock::default() };
        passwords.reload()?;
        Ok(passwords)
    }

    /// Reads the file again. On an error the old logins stay.
    pub(crate) fn reload(&self) -> anyhow::Result<()> {
        let logins = read_text(&self.path)
            .and_then(|text| parse(&text, self.scheme))
            .with_context(|| format!("cannot use the password file {}", self.path.display()))?;
        *self.logins.write() = logins;
        Ok(())
    }

    /// Takes a time that depends only on the number of logins and the length of the arguments.
    pub(crate) fn accepts(&self, user: &[u8], password: &[u8]) -> bool {
        let found = self.logins.read().iter().fold(Choice::from(0), |found, login| {
            found | (equal(&login.user, user) & equal(&login.password, password))
        });
        found.into()
    }
}

impl fmt::Debug for Passwords {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Passwords").field("path", &self.path).finish_non_exhaustive()
    }
}

/// Walks the whole guess, since `ct_eq` on slices would return early and reveal the length.
fn equal(secret: &[u8], guess: &[u8]) -> Choice {
    let same_length = secret.len().ct_eq(&guess.len());
    guess.iter().zip(secret.iter().cycle()).fold(same_length, |same, (a, b)| same & a.ct_eq(b))
}

/// The file's bytes, without a byte-order mark and as UTF-8 if that mark said UTF-16.
fn read_text(path: &Path) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= MAX_FILE_BYTES, "it is larger than {} KiB", MAX_FILE_BYTES >> 10);
    match bytes.as_slice() {
        [0xef, 0xbb, 0xbf, text @ ..] => Ok(text.into()),
        [0xff, 0xfe, text @ ..] => from_utf16(text, u16::from_le_bytes),
        [0xfe, 0xff, text @ ..] => from_utf16(text, u16::from_be_bytes),
        _ => Ok(bytes),
    }
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> anyhow::Result<Vec<u8>> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    match String::from_utf16(&units) {
        Ok(text) if odd_byte.is_empty() => Ok(text.into_bytes()),
        _ => bail!("it is damaged UTF-16; save it as UTF-8"),
    }
}

fn parse(text: &[u8], scheme: AuthScheme) -> anyhow::Result<Vec<Login>> {
    let mut logins = Vec::new();
    for (line, number) in text.split(|&byte| byte == b'\n').zip(1..) {
        let parts = line.split(|&byte| byte == b'\r');
        for part in parts.filter(|part| !part.trim_ascii().is_empty()) {
            let (user, password) = split(part).with_context(|| format!("line {number}"))?;
            logins.push(Login { user: user.into(), password: password.into() });
            // Cyrus SASL adds `@hostname` to the name a client sends, so files made for
            // memcached list users that way.
            if let (AuthScheme::Sasl, Some(at @ 1..)) = (scheme, memchr::memrchr(b'@', user)) {
                logins.push(Login { user: user[..at].into(), password: password.into() });
            }
        }
    }
    ensure!(!logins.is_empty(), "it has no user:password line");
    Ok(logins)
}

/// No error quotes the line: whatever is on it may be a secret.
fn split(line: &[u8]) -> anyhow::Result<(&[u8], &[u8])> {
    ensure!(!line.contains(&0), "it holds a NUL byte; save the file as UTF-8");
    // In an unknown code page, the line would match nothing that a client sends.
    ensure!(str::from_utf8(line).is_ok(), "it is not UTF-8; save the file as UTF-8");
    let colon = memchr::memchr(b':', line).context("expected user:password")?;
    let (user, password) = (&line[..colon], &line[colon + 1..]);
    for (name, part) in [("user", user), ("password", password)] {
        ensure!(!part.is_empty(), "the {name} is empty");
        ensure!(part.trim_ascii() == part, "the {name} begins or ends with white space");
    }
    Ok((user, password))
}

#[cfg(test)]
mod tests {
    use std::fs;

    use tempfile::NamedTempFile;

    use super::*;

    fn load(text: impl AsRef<[u8]>, scheme: AuthScheme) -> anyhow::Result<Passwords> {
        let file = NamedTempFile::new()?;
        fs::write(&file, text)?;
        Passwords::load(file.path(), scheme)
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
