//! Any bytes as what another server sends, to a warming node or to `ebbctl`.

use ebbcache::internals::{Garbage, ListedItem, Reply, split_line};

pub fn check(mut input: &[u8]) {
    loop {
        let (line, line_bytes) = match split_line(input) {
            Ok(Some(split)) => split,
            Ok(None) => return,
            Err(garbage) => return expect_harmless(&garbage),
        };
        // A line is the same however much has arrived after it, and is not seen before its end.
        assert_eq!(split_line(&input[..line_bytes]).unwrap(), Some((line, line_bytes)));
        assert_eq!(split_line(&input[..line_bytes - 1]).unwrap(), None);
        match Reply::parse(line) {
            Ok(Reply::Value(header)) => {
                assert!(header.bytes <= 1 << 30 && header.ttl.is_none_or(|ttl| ttl >= -1));
                let length =
                    line.split(|&byte| byte == b' ').filter(|word| !word.is_empty()).nth(1);
                assert_eq!(str::from_utf8(length.unwrap()).unwrap().parse(), Ok(header.bytes));
            }
            Ok(Reply::Stat { name, .. }) => assert!(!name.contains(&b' ')),
            Ok(_) => {}
            Err(garbage) => expect_harmless(&garbage),
        }
        match ListedItem::parse(line) {
            Ok(item) => assert!(item.key.len() < line.len()),
            Err(garbage) => expect_harmless(&garbage),
        }
        input = &input[line_bytes..];
    }
}

/// An error goes to a log or a terminal, so it has to be one short line of plain text.
fn expect_harmless(garbage: &Garbage) {
    let message = garbage.to_string();
    assert!(message.len() < 400 && message.bytes().all(|byte| matches!(byte, b' '..=b'~')));
}
