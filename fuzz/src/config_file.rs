//! Any bytes as the file of `--config`.

use ebbcache::internals::Config;

use crate::text_file::{TextFile, plain_text, saved_other_ways};

pub fn check(input: &[u8]) {
    let (file, passwords) = (TextFile::new(), TextFile::new());
    let passwords = passwords.holding("user:secret");
    let read = |bytes: &[u8]| match Config::from_untrusted_file(file.holding(bytes), passwords) {
        Ok(config) => Ok(format!("{config:?}")),
        Err(error) => Err(format!("{error:#}")),
    };
    let outcome = read(input);
    let Some(text) = plain_text(input) else { return };

    // Each input tries only one of the other encodings, since parsing a line is slow.
    let others = saved_other_ways(text);
    assert_eq!(read(&others[text.len() % others.len()]), outcome, "the encoding matters");

    // No line may swallow the next, least of all one that guards access.
    let guarded = read(format!("{text}\n-F\n").as_bytes());
    match (outcome, guarded) {
        (Ok(_), Ok(config)) => assert!(config.contains("flush_all: false"), "-F is lost: {config}"),
        (outcome, guarded) => assert_eq!(outcome, guarded, "a good line changes the verdict"),
    }
}
