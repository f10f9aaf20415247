//! Plays a script against a cache, with the sweeper's turn between batches.

use std::convert::Infallible;
use std::time::Duration;

use crate::cache::{
    Adjust, Adjusted, Cache, Deadline, Delete, Deleted, Fetch, Handle, Mode, Options, PendingReads,
    Store, Stored, Time,
};
use crate::testing::traffic::{Request, Score, Script, Verb};

pub(super) fn play(script: &Script, options: Options) -> Vec<Score> {
    let cache = Cache::new(Options { hash_seed: Some(1), ..options }, None, Time::default());
    let (mut handle, mut second) = (Handle::new(&cache, 0), 0);
    let zeros = vec![b'0'; (script.largest_mib << 20) as usize];
    let Ok(scores) = script.play(|due, batch| {
        let now = Time::from_micros(due.as_micros() as u64);
        if std::mem::replace(&mut second, now.second()) != now.second() {
            cache.take_stock(now);
        }
        while cache.sweep(now) {}
        let found = batch.iter().map(|request| serve(&mut handle, request, &zeros, now));
        Ok::<_, Infallible>(found.collect())
    });
    cache.abandon(Time::MAX);
    scores
}

/// Whether the key was there.
fn serve(handle: &mut Handle, request: &Request, zeros: &[u8], now: Time) -> bool {
    let mut name = [b'k'; 20];
    name[..8].copy_from_slice(&request.id.to_le_bytes());
    let key = handle.key(&name).expect("a short key");
    let deadline = match request.ttl_seconds {
        0 => Deadline::NEVER,
        seconds => Deadline::after(now, Duration::from_secs(seconds.into())),
    };
    // Nothing waits, because the cache has no flash file.
    let reads = &mut PendingReads::default();
    let mut store = |mode, bytes: u32| {
        let request = Store::new(mode, 0, deadline);
        handle.store(key, zeros[..bytes as usize].into(), &request, reads, now).unwrap()
    };
    match request.verb {
        Verb::Set => store(Mode::Set, request.size) == Stored::Declined,
        Verb::Add | Verb::Contend => store(Mode::Add, request.size) == Stored::Declined,
        Verb::Prepend => store(Mode::Prepend, 0) != Stored::Declined,
        Verb::Get | Verb::Load(_) => handle.get(key, None, reads, now, |_| ()).unwrap().is_some(),
        Verb::Touch => {
            let touch = Fetch { touch: Some(deadline), touch_only: true, ..Fetch::default() };
            handle.fetch(key, &touch, reads, now, |_, _| ()).unwrap().is_some()
        }
        Verb::Count => {
            let request = Adjust { delta: 1, ..Adjust::default() };
            handle.adjust(key, &request, reads, now).unwrap() != Adjusted::NotFound
        }
        Verb::Delete => handle.delete(key, &Delete::default(), now) != Deleted::NotFound,
    }
}
