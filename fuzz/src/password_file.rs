//! Any bytes as the password file of `-Y` and of `-S`, at the start and as a later edit.

use ebbcache::internals::{AuthScheme, Passwords};

use crate::text_file::{TextFile, plain_text, saved_other_ways};

/// Each `$` of the input stands for this, so that a message that quotes the file shows.
const SECRET: &str = "<secret>";
const EARLIER: Login = ("earlier", "a password of $ and enough other bytes");
/// Every guess is compared with every line.
const MOST_LINES_GUESSED: usize = 6;
/// Under the limit on a file's size in any encoding.
const MOST_RECODED_BYTES: usize = 16_000;

type Login<'a> = (&'a str, &'a str);

pub fn check(input: &[u8]) {
    let bytes = input.split(|&byte| byte == b'$').collect::<Vec<_>>().join(SECRET.as_bytes());
    let file = TextFile::new();
    for scheme in [AuthScheme::Text, AuthScheme::Sasl] {
        let is_valid = check_edit(&file, &bytes, scheme);
        let Some(text) = plain_text(&bytes).filter(|text| text.len() <= MOST_RECODED_BYTES) else {
            continue;
        };
        for saved in saved_other_ways(text).iter().chain([&bytes]) {
            let loaded = Passwords::load(file.holding(saved), scheme);
            assert_eq!(loaded.is_ok(), is_valid, "the encoding matters");
            if let Ok(passwords) = loaded {
                expect_only_those_listed(&passwords, text, scheme);
                // A line that begins with `#` is a comment if it is not a good login.
                for login in logins(text)
                    .filter(|(user, _)| !user.trim().starts_with('#'))
                    .take(MOST_LINES_GUESSED)
                {
                    assert!(accepts(&passwords, login), "{login:?} is shut out");
                }
            }
        }
    }
}

/// Replaces a valid password file with `bytes`, and returns whether those are valid too.
fn check_edit(file: &TextFile, bytes: &[u8], scheme: AuthScheme) -> bool {
    let earlier = format!("{}:{}", EARLIER.0, EARLIER.1);
    let passwords = Passwords::load(file.holding(earlier), scheme).expect("a good file");
    file.holding(bytes);
    let outcome = passwords.reload();
    if let Err(error) = &outcome {
        assert!(!format!("{error:#}").contains(SECRET), "the file is quoted: {error:#}");
    }
    // SASL follows the file even when it has faults.
    let is_kept = outcome.is_err() && scheme == AuthScheme::Text;
    assert_eq!(accepts(&passwords, EARLIER), is_kept);
    if let Some(text) = plain_text(bytes) {
        expect_only_those_listed(&passwords, text, scheme);
    }
    outcome.is_ok()
}

/// Tries logins that are close to each line, and checks that only the listed ones succeed.
fn expect_only_those_listed(passwords: &Passwords, text: &str, scheme: AuthScheme) {
    let lines: Vec<_> = logins(text).take(MOST_LINES_GUESSED).collect();
    for (nth, &(user, password)) in lines.iter().enumerate() {
        let (doubled, of_next) = (password.repeat(2), lines[(nth + 1) % lines.len()].1);
        let by_password = near(password).chain([&doubled, of_next]).map(|guess| (user, guess));
        for guess in by_password.chain(near(user).map(|guess| (guess, password))) {
            let is_listed = || logins(text).any(|line| allows(line, guess, scheme));
            assert!(!accepts(passwords, guess) || is_listed(), "{guess:?} is let in");
        }
    }
}

fn near(word: &str) -> impl Iterator<Item = &str> {
    let separators = word.match_indices([':', '@', '#']).take(2);
    let parts = separators.flat_map(|(at, _)| [&word[..at], &word[..=at], &word[at + 1..]]);
    let shorter = &word[..word.floor_char_boundary(word.len().saturating_sub(1))];
    parts.chain([word, word.trim(), shorter, ""])
}

fn logins(text: &str) -> impl Iterator<Item = Login<'_>> {
    text.split(['\r', '\n']).filter_map(|line| line.split_once(':'))
}

/// With SASL, the realm may be left out of a user, and any colon may end a password.
fn allows(line: Login, (user, password): Login, scheme: AuthScheme) -> bool {
    let is_sasl = scheme == AuthScheme::Sasl;
    let is = |guess: &str, listed: &str, separator| {
        let rest = listed.strip_prefix(guess).filter(|_| !guess.is_empty());
        rest.is_some_and(|rest| rest.is_empty() || is_sasl && rest.starts_with(separator))
    };
    is(user, line.0, '@') && is(password, line.1, ':')
}

fn accepts(passwords: &Passwords, (user, password): Login) -> bool {
    passwords.accepts(user.as_bytes(), password.as_bytes())
}
