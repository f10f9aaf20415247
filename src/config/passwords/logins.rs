//! Parses a password file, and compares a client's credentials with its lines in constant time.

use anyhow::{Context, ensure};
use subtle::{Choice, ConstantTimeEq, ConstantTimeGreater};

use crate::config::text::text_lines;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AuthScheme {
    /// `-Y`. Every endpoint speaks only text.
    Text,
    /// `-S`. Every endpoint speaks only binary.
    Sasl,
}

/// One line of the file. Neither the user nor the password is empty.
pub(super) struct Login {
    pub(super) user: Vec<u8>,
    /// Everything after the first colon. With SASL, any further colon may start a comment.
    pub(super) password: Vec<u8>,
}

impl Login {
    pub(super) fn looks_commented_out(&self) -> bool {
        self.user.starts_with(b"#")
    }

    /// Constant time: the duration depends only on the length of the arguments.
    pub(super) fn matches(&self, user: &[u8], password: &[u8], scheme: AuthScheme) -> Choice {
        let is_password = match scheme {
            AuthScheme::Text => equal(&self.password, password),
            AuthScheme::Sasl => equal_up_to_a_colon(&self.password, password),
        };
        equal(&self.user, user) & is_password
    }
}

/// Compares every byte of the guess. `ct_eq` on slices would return early for a different length,
/// and so reveal the secret's length.
fn equal(secret: &[u8], guess: &[u8]) -> Choice {
    secret.len().ct_eq(&guess.len()) & agree(secret.iter().cycle(), guess.iter())
}

fn equal_up_to_a_colon(secret: &[u8], guess: &[u8]) -> Choice {
    let length = guess.len() as u64;
    let fits = length.ct_gt(&0) & !length.ct_gt(&(secret.len() as u64));
    fits & agree(secret.iter().chain(b":").cycle(), guess.iter().chain(b":"))
}

fn agree<'a>(secret: impl Iterator<Item = &'a u8>, guess: impl Iterator<Item = &'a u8>) -> Choice {
    guess.zip(secret).fold(Choice::from(1), |same, (a, b)| same & a.ct_eq(b))
}

/// Returns the logins of the valid lines, and the error of the first invalid line.
pub(super) fn parse(bytes: &[u8], scheme: AuthScheme) -> (Vec<Login>, anyhow::Result<()>) {
    let (mut logins, mut outcome) = (Vec::new(), Ok(()));
    let lines = match text_lines(bytes) {
        Ok(lines) => lines,
        Err(error) => return (logins, Err(error)),
    };
    for line in &lines {
        match split(&line.bytes, scheme).with_context(|| format!("line {}", line.number)) {
            Ok((user, password)) => {
                logins.push(Login { user: user.into(), password: password.into() });
                // Cyrus SASL adds `@hostname` to the name a client sends, so files made for
                // memcached list users that way.
                if let (AuthScheme::Sasl, Some(at @ 1..)) = (scheme, memchr::memrchr(b'@', user)) {
                    logins.push(Login { user: user[..at].into(), password: password.into() });
                }
            }
            // memcached has no comments, so a valid login counts even after a `#`. Only a line that
            // is otherwise invalid is taken as a comment.
            Err(_) if line.bytes.trim_ascii().starts_with(b"#") => {}
            Err(error) => outcome = outcome.and(Err(error)),
        }
    }
    let has_login = logins.first().map(drop).context("it has no user:password line");
    (logins, outcome.and(has_login))
}

/// Splits a line into user and password. Errors never quote the line, because it may hold a secret.
fn split(line: &[u8], scheme: AuthScheme) -> anyhow::Result<(&[u8], &[u8])> {
    ensure!(!line.contains(&0), "it holds a NUL byte; save the file as UTF-8");
    let colon = memchr::memchr(b':', line).context("expected user:password")?;
    let (user, password) = (&line[..colon], &line[colon + 1..]);
    check("user", user)?;
    let comment_at = memchr::memchr(b':', password).filter(|_| scheme == AuthScheme::Sasl);
    let before_comment = &password[..comment_at.unwrap_or(password.len())];
    check("password", password).or_else(|_| check("password", before_comment))?;
    Ok((user, password))
}

fn check(name: &str, part: &[u8]) -> anyhow::Result<()> {
    // Text in another encoding would never match what a client sends.
    ensure!(str::from_utf8(part).is_ok(), "it is not UTF-8; save the file as UTF-8");
    ensure!(!part.is_empty(), "the {name} is empty");
    ensure!(part.trim_ascii() == part, "the {name} begins or ends with white space");
    Ok(())
}
