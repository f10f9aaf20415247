//! Any bytes as the stream of items that an old process sends to the one that replaces it.

use ebbcache::internals::Frame;

pub fn check(mut input: &[u8]) {
    loop {
        let before = input;
        let Ok(frame) = Frame::read(&mut input) else { return };
        let mut written = Vec::new();
        frame.write(&mut written);
        assert_eq!(written, before[..before.len() - input.len()], "a frame has one encoding");
        if let Frame::Item(head) = frame {
            assert!(head.stored_bytes <= 1 << 30);
        }
    }
}
